"""Whether a fit has converged, and whether its data identify it."""
