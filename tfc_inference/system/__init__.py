"""Files, the machine, and the one door through which TensorFlow is imported."""
