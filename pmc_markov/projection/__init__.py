"""A cohort taken forward in time: one engine for every family's questions and decisions."""
