"""The file format, and the plain state of models and results."""
