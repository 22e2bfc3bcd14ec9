"""From a model's score back to words, local features and pixels."""
