"""All of a problem's boundary conditions, as fixed unknowns in turned coordinates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_quad_elements import linalg
from basix_quad_elements.conditions.condition import Condition
from basix_quad_elements.fem.dofs import num_owned
from basix_quad_elements.fem.mixed import idle_dofs
from basix_quad_elements.fem.sampling import as_stored
from basix_quad_elements.solvers.system import Field, System

#: A `DirichletBC` on one component replaces a slanted condition whose other component is smaller.
_INDEPENDENT = 0.2


class Constraints:
    """What the conditions fix, with their present data.

    Where a condition fixes one slanted component of a vertex's vector, that vertex's x and y
    unknowns are *turned* into the components along and across it. This map is a reflection, so it
    is its own inverse and its own transpose.

    Attributes:
        fixed: Which of this rank's turned unknowns are fixed.
        values: Their values, and zero elsewhere.
    """

    def __init__(self, system: System, bcs: Sequence[fem.DirichletBC]) -> None:
        self._comm = system.comm
        self.fixed = np.zeros(system.size, dtype=bool)
        self.values = np.zeros(system.size, dtype=PETSc.ScalarType)
        self._pairs, self._directions = np.zeros((0, 2), dtype=np.intp), np.zeros((0, 2))

        for bc in bcs:
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(f"bcs must hold boundary conditions, got {bc!r}")
            if not any(V._cpp_object.contains(bc.function_space) for V in system.spaces):
                raise ValueError(
                    "a boundary condition is not on this problem's space; make it on that space "
                    "or on its .sub(i), not on a collapsed or separate copy"
                )
        for field in system.fields:
            ours = [
                bc for bc in bcs if isinstance(bc, Condition) and field.space.contains(bc._space)
            ]
            if ours:
                self._add_conditions(field, ours)
        for V, start in zip(system.spaces, system.starts, strict=False):
            idle = idle_dofs(V)
            self.fixed[start + idle[idle < num_owned(V)]] = True
            for bc in bcs:
                if not isinstance(bc, Condition) and V._cpp_object.contains(bc.function_space):
                    self._add_dirichlet(V, start, bc)

        self._turning = None
        if self._comm.allreduce(len(self._pairs)):
            self._turning = self.turning_matrix()

    def _add_conditions(self, field: Field, conditions: list[Condition]) -> None:
        found = conditions[0]._resolve(conditions)
        whole, slanted = field.owned(found.dofs), field.owned(found.pairs[:, 0])
        rows = field.start + np.append(found.dofs[whole], found.pairs[slanted, 0])
        self.fixed[rows] = True
        self.values[rows] = as_stored(
            np.append(found.values[whole], found.amounts[slanted]), self.values.dtype
        )
        self._pairs = np.vstack([self._pairs, field.start + found.pairs[slanted]])
        self._directions = np.vstack([self._directions, found.directions[slanted]])

    def _add_dirichlet(self, V: fem.FunctionSpace, start: int, bc: fem.DirichletBC) -> None:
        dofs, count = bc.dof_indices()
        array = np.zeros(num_owned(V), dtype=self.values.dtype)
        bc.set(array)
        rows = start + dofs[:count]

        # With one component given as well, a slanted condition determines the other.
        given = np.isin(self._pairs, rows)
        hit = given.any(axis=1)
        pairs, directions, given = self._pairs[hit], self._directions[hit], given[hit]
        self._pairs, self._directions = self._pairs[~hit], self._directions[~hit]
        amounts = self.values[pairs[:, 0]]
        self.fixed[pairs], self.values[pairs] = False, 0
        self.fixed[rows], self.values[rows] = True, array[dofs[:count]]
        rest = amounts - (directions * self.values[pairs]).sum(axis=1)
        i, k = np.nonzero(~given & (abs(directions) > _INDEPENDENT))
        self.fixed[pairs[i, k]], self.values[pairs[i, k]] = True, rest[i] / directions[i, k]

    def turn(self, x: NDArray[Any]) -> NDArray[Any]:
        """Map unknowns to turned coordinates, or back."""
        turned = x.copy()
        turned[self._pairs] = np.einsum("pij,pj...->pi...", self._reflections(), x[self._pairs])
        return turned

    def _reflections(self) -> NDArray[np.float64]:
        return np.stack([self._directions, self._directions[:, ::-1] * [1, -1]], axis=1)

    def turning_matrix(self, only_free: bool = False) -> PETSc.Mat:
        """The matrix of `turn`, if asked with zero columns for the fixed unknowns."""
        size = len(self.fixed)
        first = self._comm.exscan(size) or 0
        weights = 1.0 - (self.fixed & only_free)
        plain = np.delete(np.arange(size), self._pairs.ravel())
        columns = self._pairs[:, None]
        entries = [
            (plain, first + plain, weights[plain]),
            (self._pairs[..., None], first + columns, self._reflections() * weights[columns]),
        ]
        return linalg.sparse_matrix(self._comm, (size, size), entries)

    def turn_matrix(self, A: PETSc.Mat) -> PETSc.Mat:
        """An assembled matrix in turned coordinates."""
        return A if self._turning is None else A.ptap(self._turning)

    def free_part(self, columns: PETSc.Mat) -> PETSc.Mat:
        """Turn the columns of a matrix, and zero their fixed unknowns."""
        turned = columns if self._turning is None else self._turning.matMult(columns)
        mask = turned.createVecLeft()
        mask.array[:] = ~self.fixed
        turned.diagonalScale(mask)
        return turned

    def eliminate(self, A: PETSc.Mat) -> None:
        """Replace the fixed rows and columns of a turned matrix by the identity's."""
        A.zeroRowsColumns(
            (A.getOwnershipRange()[0] + np.flatnonzero(self.fixed)).astype(PETSc.IntType)
        )
