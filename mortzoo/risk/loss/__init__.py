"""Exact loss distributions on a lattice."""
