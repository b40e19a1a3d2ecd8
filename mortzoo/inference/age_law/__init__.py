"""Methods that serve the laws of age."""
