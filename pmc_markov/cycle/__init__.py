"""Transition probabilities for one cycle, or rates, from counts of moves over longer gaps."""
