"""Priors, and the distributions that PyMC lacks."""
