"""Aligning two sections."""
