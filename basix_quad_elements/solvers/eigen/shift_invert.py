"""Shift-and-invert with the forms of a pencil, for which SLEPc's factors only precondition."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from basix_quad_elements import linalg
from basix_quad_elements.interrupts import stop_if_interrupted
from basix_quad_elements.linalg import Vector
from basix_quad_elements.solvers.algebra.iterative_refinement import USELESS, Refinement
from basix_quad_elements.solvers.eigen.pencil import Pencil

if TYPE_CHECKING:
    from slepc4py import SLEPc

#: One load only samples the factors' error, so it must be within this share of the tolerance.
_MARGIN = 0.25


class ShiftInvert:
    """Solves with a − σ b, with as much iterative refinement as the factors turn out to need.

    Attributes:
        factor_error: The relative error of the factors alone.
        error: The largest that refinement has left in a solve.
    """

    def __init__(self, pencil: Pencil, st: "SLEPc.ST", tolerance: float) -> None:
        self._pencil, self._st, self._ksp = pencil, st, st.getKSP()
        shift = st.getShift()

        def apply(y: Vector) -> Vector:
            return pencil.action(0, y) - (shift * pencil.action(1, y) if shift else 0)

        def precondition(load: Vector) -> Vector:
            return pencil.extend(linalg.solve(self._ksp, pencil.restrict(load)))

        self._refinement = Refinement(pencil.scales, apply, precondition, tolerance)
        self.factor_error, self.error = self._refinement.preconditioner_error(), 0.0
        self._kept = linalg.ErrorKeeper()
        self._deflated: tuple[Vector, Vector] | None = None

    def deflate(self, vectors: Vector) -> None:
        """Project the span of some rows out of every later solve, b-orthogonally.

        SLEPc's own deflation would attach soft modes to the matrix as its null space.
        """
        B, comm = self._pencil.matrices[1], self._pencil.comm
        duals = np.array([linalg.times(B, x.conj(), transpose=True) for x in vectors])
        self._deflated = vectors, np.linalg.inv(comm.allreduce(duals @ vectors.T)) @ duals

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Stand in for the spectral transformation's solver, and then raise what was kept."""
        shell = PETSc.KSP().create(self._ksp.comm)
        shell.setOperators(*self._ksp.getOperators())
        shell.setType("preonly")
        shell.getPC().setType("python")
        shell.getPC().setPythonContext(self)
        self._st.setKSP(shell)
        try:
            yield
        finally:
            self._st.setKSP(self._ksp)
            shell.destroy()
            if self._kept.error:
                raise self._kept.error from None

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """PETSc's callback. After an error it gives zero, on which SLEPc breaks down cleanly."""
        x.set(0)
        if not self._kept.error:
            with self._kept:
                stop_if_interrupted(self._pencil.comm)
                x.array[:] = self._solve(b.array_r)
                if self._deflated:
                    vectors, duals = self._deflated
                    x.array[:] -= self._pencil.comm.allreduce(duals @ x.array_r) @ vectors

    def _solve(self, b: Vector) -> Vector:
        pencil, refinement = self._pencil, self._refinement
        x, aim = linalg.solve(self._ksp, b), _MARGIN * refinement.tolerance
        if self.factor_error <= aim:
            return x
        y, load = pencil.extend(x), pencil.extend(b, power=-1)
        if not self.factor_error <= _MARGIN * aim**0.5:
            y, _, step, error = refinement.refine(y, load)
            if not error <= USELESS:
                raise FloatingPointError("iterative refinement does not converge at this shift")
            y, self.error = y + step, max(self.error, error)
        # A plain step squares a small error. It also takes out what GMRES leaves in the stiffest
        # modes, whose energy would spoil a Rayleigh quotient.
        return pencil.restrict(y + refinement.precondition(load - refinement.apply(y)), power=-1)
