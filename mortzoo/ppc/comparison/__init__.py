"""Fits to the same data, ranked and tested against each other."""
