"""Maximum likelihood for any graph, and its bootstraps."""
