"""The plain state of models and fits, and the reader of the first release's pickles."""
