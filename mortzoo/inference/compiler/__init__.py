"""From a graph to a fast log density and its gradient."""
