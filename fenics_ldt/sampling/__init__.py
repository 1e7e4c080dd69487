"""Direct and importance sampling of a model. No UFL."""
