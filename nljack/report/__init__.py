"""Private: summary tables and figures, from labelled numbers."""
