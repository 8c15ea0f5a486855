"""Lossy bits-back coding (Algorithm 1 of the paper)."""
