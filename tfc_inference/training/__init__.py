"""The train command: data, optimizer and loop."""
