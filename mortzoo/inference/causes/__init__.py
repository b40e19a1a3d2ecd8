"""Methods that serve the cause-of-death model."""
