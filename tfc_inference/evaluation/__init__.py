"""Measures methods and classical codecs on real files, and shows where a file's bits go."""
