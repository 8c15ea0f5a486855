"""From a file to its pixels."""
