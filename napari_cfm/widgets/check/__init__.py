"""Checking a figure by hand, in random squares."""
