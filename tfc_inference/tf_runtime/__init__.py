"""What is particular to TensorFlow: its backend, devices, SavedModels and the two stacks."""
