"""One-cycle probabilities from counts of moves over longer gaps."""
