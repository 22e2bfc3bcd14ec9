"""Whole heatmaps of any size: blocks, workers, files and colours."""
