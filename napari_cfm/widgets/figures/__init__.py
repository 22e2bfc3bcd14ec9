"""The open image's figures."""
