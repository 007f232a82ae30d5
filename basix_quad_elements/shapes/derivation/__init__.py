"""Derive the scalar element on each cell with SymPy, and print it as NumPy and as C.

Every derivation works on the *intermediate cell*, an affine image of the physical one. Its result
is a `Program` that turns the vertex values and gradients of a function into its monomial
coefficients. `make generate` writes these programs to `shapes/generated`.
"""
