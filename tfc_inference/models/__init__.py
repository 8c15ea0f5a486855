"""Keras models, trained weights, and the families that can code images."""
