"""Every jackknife: subsets, refits, the expansion, pseudo-values and robust means."""
