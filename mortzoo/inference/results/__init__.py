"""`Fit`, what is derived from its draws, and saving and loading."""
