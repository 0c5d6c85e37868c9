"""Parameters as PyMC variables, and the mode of any PyMC model."""
