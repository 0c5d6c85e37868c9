"""Reading a cohort model's matrix, targets and covariates into checked arrays."""
