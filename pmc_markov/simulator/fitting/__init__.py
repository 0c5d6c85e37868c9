"""Calling a simulator, searching over it, and measuring the uncertainty."""
