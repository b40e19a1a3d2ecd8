"""Residuals and posterior predictive checks."""
