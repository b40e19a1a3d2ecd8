"""Samplers for any graph, and the loop that runs them until they converge."""
