"""Aligning consecutive sections."""
