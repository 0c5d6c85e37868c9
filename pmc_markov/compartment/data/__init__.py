"""From tables of reports and covariates to checked arrays."""
