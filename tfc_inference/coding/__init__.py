"""Exact arithmetic, range coding and the file format."""
