"""Marked cells, complete regions, their file formats and the project folder."""
