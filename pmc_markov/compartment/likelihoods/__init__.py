"""The ways to compute a model's likelihood, behind the one interface in `base`."""
