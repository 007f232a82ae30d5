"""The mathematics of one cell, in NumPy, SymPy and C. Nothing here needs DOLFINx."""
