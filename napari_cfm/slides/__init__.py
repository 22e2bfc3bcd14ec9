"""Any image file as a lazy pyramid."""
