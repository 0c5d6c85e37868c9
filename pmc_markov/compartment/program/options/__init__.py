"""Options that rewrite a compartment model into plain states and statements."""
