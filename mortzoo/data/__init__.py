"""Read files and frames into one validated Dataset, and simulate examples."""
