"""Models that TFC's programs made, read from the graph of their own decoder."""
