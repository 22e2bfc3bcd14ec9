"""Synthetic tissue, the paper's shapes and downloads."""
