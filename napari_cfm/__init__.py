"""Explainable histopathology. For research, not diagnosis."""
