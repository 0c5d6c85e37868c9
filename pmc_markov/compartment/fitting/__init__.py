"""Running the filter, and maximising what it estimates."""
