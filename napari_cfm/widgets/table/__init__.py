"""The wide table of all images' figures."""
