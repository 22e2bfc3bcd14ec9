"""The Quadrat test, and the maps that it compares."""
