"""Private: the labelled objects that the methods of a fit return."""
