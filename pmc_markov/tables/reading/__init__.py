"""From a file's bytes to a table. Libraries do the reading, and the checks are ours."""
