"""Private: from text and a table to a mean function with its derivatives."""
