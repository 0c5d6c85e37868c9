"""Samplers that need no PyMC graph."""
