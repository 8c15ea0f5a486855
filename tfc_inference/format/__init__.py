"""The bytes of a `.tfci` file."""
