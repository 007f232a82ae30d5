"""Newton's method and variational inequalities, on PETSc's SNES."""
