"""Problem classes on top of PETSc and SLEPc.

`problems` holds the classes. They number the unknowns and assemble the forms (`algebra`), turn the
conditions into an affine map (`constraints`), pin the matrix's kernel (`nullspace`), and solve with
the rest (`operators`): directly, or through `multigrid`, `stream_function`, `newton` or `eigen`.

Their parts have three lifetimes. An `AffineMap` says which unknowns the conditions fix, and lasts
until other conditions or moved vertices change that. A `ConstrainedMatrix` and its factors last
until a constant, a coefficient or a vertex in it changes. Loads and boundary data last one solve.

An unknown is *fixed* by a condition, or *pinned* for a null vector. Either way it is *constrained*.
"""
