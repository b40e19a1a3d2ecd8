"""Annuities, loss distributions and capital."""
