"""From a table of visits to checked arrays, and back."""
