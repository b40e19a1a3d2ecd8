"""Methods that serve Lee-Carter and the models built on it."""
