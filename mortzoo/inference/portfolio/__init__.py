"""Methods that serve the portfolio models."""
