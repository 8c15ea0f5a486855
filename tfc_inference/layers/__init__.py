"""Convolutions in floats and in exact integers, and parts of entropy models."""
