"""Problem classes on top of PETSc and SLEPc.

Their parts have three lifetimes. An `affine_map` says which unknowns the conditions fix, and lasts until
other conditions or moved vertices change that. An `operator` and its factorisation last until a
constant, a coefficient or a vertex in it changes. Loads and boundary data belong to one solve.
"""
