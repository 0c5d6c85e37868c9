"""Stochastic compartment and state-space models, fitted by particle filters."""
