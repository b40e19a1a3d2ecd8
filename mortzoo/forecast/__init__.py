"""Projections and life tables."""
