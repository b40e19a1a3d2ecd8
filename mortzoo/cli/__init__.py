"""The mortzoo command."""
