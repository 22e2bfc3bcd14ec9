"""Markers that are learnt from a measurement on the section."""
