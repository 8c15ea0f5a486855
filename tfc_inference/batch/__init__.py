"""Many files, on one machine or several."""
