"""The cause-of-death model."""
