"""Continuous-time multi-state models for people seen at irregular visits."""
