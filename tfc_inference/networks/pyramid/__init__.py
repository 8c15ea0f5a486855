"""The pyramid: its transforms and its context model."""
