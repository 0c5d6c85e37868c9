"""Reading the tables of a compartment or state-space model into checked arrays."""
