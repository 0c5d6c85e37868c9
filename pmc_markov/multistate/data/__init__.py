"""Read a table of visits into checked arrays, and write simulated paths back as tables."""
