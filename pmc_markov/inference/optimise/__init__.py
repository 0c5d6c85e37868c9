"""Finding the maximum of a likelihood or the mode of a posterior, and measuring its shape there."""
