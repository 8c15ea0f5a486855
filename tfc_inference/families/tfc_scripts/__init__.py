"""SavedModels that TFC's own scripts trained, and their files."""
