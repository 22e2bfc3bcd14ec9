"""One module a file format. Each turns a path and options into a `Source`."""
