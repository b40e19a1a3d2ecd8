"""From a graph to a Fit, and from a Fit to a file and back."""
