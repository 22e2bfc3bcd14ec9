"""IHC sections as they lie on their H&E."""
