"""Maximum likelihood for a transition matrix or for rates, and the records of those fits."""
