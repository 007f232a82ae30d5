"""Polynomials fitted on the patch of cells round each vertex, and the fields that they make."""
