"""Galerkin multigrid for the scalar element, on PETSc's PCMG."""
