"""The tissue network and the starters for six organs. napari-cfm finds `FOLDER` through an entry point."""

from pathlib import Path

FOLDER = Path(__file__).parent
