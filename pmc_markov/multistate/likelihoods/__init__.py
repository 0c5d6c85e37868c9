"""The likelihoods of a multi-state model: of visits, of exact times, and with random effects."""
