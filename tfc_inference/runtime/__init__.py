"""Devices, threads, files, and TensorFlow's start-up."""
