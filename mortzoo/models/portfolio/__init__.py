"""Models of a portfolio beside a reference population, one to a file, and what they share."""
