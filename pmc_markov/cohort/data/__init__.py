"""From a matrix, targets and covariates to checked arrays."""
