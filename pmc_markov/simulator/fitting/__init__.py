"""Calling a simulator, searching for its best parameters, and measuring their uncertainty."""
