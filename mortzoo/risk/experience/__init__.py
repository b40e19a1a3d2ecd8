"""Credibility and next year's claims, from the fit of a portfolio model."""
