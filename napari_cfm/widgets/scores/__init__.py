"""The settings of IHC scores and of phenotypes."""
