"""Draws that mortzoo's own samplers did not make: laid out like the graph, checked against it, and judged."""
