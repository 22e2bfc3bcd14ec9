"""The only package that imports Qt or napari."""
