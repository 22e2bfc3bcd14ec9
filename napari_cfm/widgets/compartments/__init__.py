"""The kinds of tissue, as a layer that can be corrected."""
