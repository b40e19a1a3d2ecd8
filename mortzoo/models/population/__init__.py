"""Models of whole populations, one to a file."""
