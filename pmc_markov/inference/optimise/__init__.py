"""Finding a maximum, and measuring the likelihood about it."""
