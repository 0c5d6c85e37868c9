"""Hidden paths, forecasts and simulated tables."""
