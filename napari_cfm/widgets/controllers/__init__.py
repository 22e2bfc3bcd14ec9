"""What several features work through: the project, its results, and the layers."""
