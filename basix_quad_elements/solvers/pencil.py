"""The two matrices of an eigenproblem."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_quad_elements import linalg
from basix_quad_elements.parallel import anywhere
from basix_quad_elements.solvers.forms import MatrixForm
from basix_quad_elements.solvers.gauge import find_pressures
from basix_quad_elements.solvers.layout import Layout
from basix_quad_elements.solvers.nullspace import NullSpace
from basix_quad_elements.solvers.operator import require_finite
from basix_quad_elements.solvers.pairs import require_matching_pressures
from basix_quad_elements.solvers.rigid import Supports
from basix_quad_elements.solvers.scales import Scales
from basix_quad_elements.solvers.system import System


class Pencil:
    """The two matrices without their fixed unknowns, kept until something in them changes.

    Attributes:
        forms: The two bilinear forms.
        matrices: Their matrices, for the `free` unknowns, weighted so that units do not matter.
        null_space: The constant pressures that neither of them feels.
        is_singular: Whether zero is known to be an eigenvalue.
        largest: About the largest eigenvalue.
    """

    def __init__(self, system: System, a: Any, b: Any) -> None:
        self._system, self.forms = system, [MatrixForm(system, form) for form in (a, b)]
        self._pressures, self._supports = find_pressures(system), Supports(system)
        self.matrices: list[PETSc.Mat] = [None, None]
        self.free = np.zeros(0, dtype=bool)
        self._layout: Layout | None = None

    def update(self, layout: Layout) -> bool:
        """Assemble what has changed, if anything, and say whether anything had."""
        system = self._system
        stale = [form for form in self.forms if form.is_stale(layout)]
        if not stale:
            return False
        require_finite(system.comm, *(form.assemble(layout).norm() for form in stale))
        A, B = (form.matrix for form in self.forms)
        self.scales = scales = Scales(system, layout.fixed, A)
        require_matching_pressures(system, scales)
        self.largest = 1 / (scales.blocks_of(B).max() or 1)

        def constants(*matrices: PETSc.Mat) -> NullSpace:
            found = [p.free_constants(layout, scales, *matrices) for p in self._pressures]
            return NullSpace(system, [group for groups in found for group in groups])

        self.null_space = constants(A, B)
        held = layout.fixed | self.null_space.pinned
        loose = self._supports.find(layout, held, scales, A)
        self.is_singular = loose is not None or constants(A).count > self.null_space.count

        if layout is not self._layout or anywhere(
            system.comm, not np.array_equal(~held, self.free)
        ):
            self._layout, self.free, self.matrices = layout, ~held, [None, None]
        self._factors = PETSc.Vec().createMPI((int(self.free.sum()), None), comm=system.comm)
        self._factors.array[:] = 1 / scales.weights[self.free]
        for i, form in enumerate(self.forms):
            self.matrices[i] = linalg.submatrix(form.matrix, ~held, ~held, self.matrices[i])
            self.matrices[i].diagonalScale(self._factors, self._factors)
            form.accept()
        return True

    def unknowns(self, vector: NDArray[np.inexact]) -> NDArray[np.inexact]:
        """Turn an eigenvector of `matrices` into one in all of the unknowns."""
        y = np.zeros(self._system.size, dtype=PETSc.ScalarType)
        y[self.free] = vector * self._factors.array_r
        return self.null_space.orthogonal(y)

    def misfit(self, value: complex, y: NDArray[np.inexact]) -> float:
        """The share of their terms that an eigenpair leaves of the equations."""
        forces, inertia = (linalg.times(form.matrix, y) for form in self.forms)
        residual = self.scales.of_load(np.where(self.free, forces - value * inertia, 0))
        terms = self.scales.of_solution(y) + self.scales.of_load(value * inertia)
        return self.scales.share(residual, terms)

    def is_symmetric(self) -> bool:
        """Whether both matrices are."""
        return all(map(linalg.is_symmetric, self.matrices))

    def has_inner_product(self) -> bool:
        """Whether symmetric matrices are real, and the second is semidefinite."""
        A, B = self.matrices
        return linalg.is_real(A) and _is_real_and_semidefinite(B)


def _is_real_and_semidefinite(B: PETSc.Mat) -> bool:
    """Whether a symmetric matrix can serve as an inner product. A shear load's cannot."""
    diagonal = B.getDiagonal()
    if not linalg.is_real(B) or diagonal.min()[1] < 0:
        return False
    diagonal.array[:] = np.where(diagonal.array == 0, 1e-12 * B.norm(), 1e-8 * diagonal.array)
    shifted = B.copy()
    shifted.setDiagonal(diagonal, addv=True)
    return linalg.is_positive_definite(shifted)
