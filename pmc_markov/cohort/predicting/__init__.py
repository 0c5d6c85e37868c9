"""Where a cohort will be, under a fit or under given values."""
