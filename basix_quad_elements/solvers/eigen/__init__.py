"""Eigenvalues by SLEPc: the pencil, shift-and-invert, and a search that misses none."""
