"""A space-to-depth pyramid with a context model: the default bundled model."""
