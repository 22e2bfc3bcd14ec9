"""Kernels; tile, cell and molecular models; the model file."""
