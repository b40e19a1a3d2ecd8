"""`Model` and its hooks, what a graph declares about itself, priors, and evaluation on draws."""
