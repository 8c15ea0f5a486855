"""Measures methods and classical codecs on real files."""
