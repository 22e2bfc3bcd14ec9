"""Quadrat test, correlation of maps and cell statistics."""
