"""Many fits, run side by side and kept on disk."""
