"""Local descriptors, vocabularies and word maps."""
