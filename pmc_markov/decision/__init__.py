"""Costs and effects of strategies, from any family that gives occupancy."""
