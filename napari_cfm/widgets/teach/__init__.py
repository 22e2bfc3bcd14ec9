"""Teaching the model."""
