"""Stains, registration and composites."""
