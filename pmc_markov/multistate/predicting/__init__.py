"""Where people will be, under a fit's rates."""
