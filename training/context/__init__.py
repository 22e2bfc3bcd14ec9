"""Training the tissue network, which sees the tissue around the nuclei."""
