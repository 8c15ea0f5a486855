"""The networks of our own models, each written once for any backend."""
