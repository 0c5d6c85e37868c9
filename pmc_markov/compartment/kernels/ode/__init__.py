"""The parts of the ODE solver: its equations and tolerances, two methods, and its events."""
