"""Molecular tables, screening, significance, survival and enrichment."""
