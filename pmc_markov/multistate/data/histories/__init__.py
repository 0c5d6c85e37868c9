"""Exactly timed histories: their tables, their time at risk, their curves and their draws."""
