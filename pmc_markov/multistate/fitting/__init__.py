"""The likelihood as a function of coefficients, and what is computed from them."""
