"""Comparisons and long statistical studies. `make bench` runs them; pytest does not."""
