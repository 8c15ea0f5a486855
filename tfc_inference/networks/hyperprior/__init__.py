"""The layers of the paper's model."""
