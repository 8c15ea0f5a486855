"""Image files, colour, pixels and metrics."""
