"""Readers that turn a file's bytes into a table. Libraries parse it, and these modules check it."""
