"""From a table to a Dataset: classify the columns, reshape, select, lay out on a grid, join and validate."""
