"""Models on disk: weights, folders, SavedModels and the bundled ones."""
