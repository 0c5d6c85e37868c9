"""Exactly timed histories: reshaping tables, time at risk, Aalen-Johansen curves and simulation."""
