"""The search over transition matrices."""
