"""The functions that a user passes as `nullspace`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csc_array

from basix_quad_elements import linalg
from basix_quad_elements.fem.change_detection import Watch
from basix_quad_elements.fem.interpolation.interpolate import interpolate
from basix_quad_elements.linalg import Vector
from basix_quad_elements.parallel import anywhere
from basix_quad_elements.rows import placed_rows
from basix_quad_elements.solvers.algebra.affine_map import AffineMap
from basix_quad_elements.solvers.algebra.assembled_forms import VectorForm
from basix_quad_elements.solvers.algebra.blocks import System
from basix_quad_elements.solvers.algebra.scaling import Scales
from basix_quad_elements.solvers.nullspace import kernel
from basix_quad_elements.solvers.nullspace.pinning import NullVectors
from basix_quad_elements.solvers.nullspace.rotations import Rotations

#: A function, or an expression to interpolate. A block problem takes a list of those, or None.
type Entry = Any


class UserNullSpace:
    """Functions, or expressions to interpolate, to which the solution is made orthogonal."""

    def __init__(
        self, system: System, entries: Entry | Sequence[Entry], flows: list[Rotations]
    ) -> None:
        self._flows = flows
        if not isinstance(entries, Sequence):
            entries = [entries]
        self._system, self._entries = system, [self._blocks(system, entry) for entry in entries]
        self._watch = Watch(block for entry in self._entries for block in entry)
        self._holders = [fem.Function(V, dtype=PETSc.ScalarType) for V in system.spaces]
        self._mass = VectorForm(system, [_product_with(f) for f in self._holders])

    @staticmethod
    def _blocks(system: System, entry: Entry) -> list[Entry]:
        """An entry's data for each block, with None for zero."""
        spaces = system.spaces
        if isinstance(entry, PETSc.NullSpace | PETSc.Vec):
            raise TypeError("nullspace takes a list of Functions or UFL expressions, not PETSc's")
        if len(spaces) == 1:
            return [entry]
        if isinstance(entry, fem.Function) and entry.function_space in spaces:
            return [entry if entry.function_space == V else None for V in spaces]
        if not isinstance(entry, Sequence) or len(entry) != len(spaces):
            raise ValueError(
                f"each entry of nullspace must be a function on one of the {len(spaces)} blocks, "
                "or a list with a function or None for each"
            )
        return list(entry)

    def changed(self) -> bool:
        """Whether the functions differ from those of the last `vectors`. Collective."""
        return anywhere(self._system.comm, self._watch.changed())

    def vectors(
        self, affine_map: AffineMap, scales: Scales, A: PETSc.Mat, known: list[NullVectors]
    ) -> list[NullVectors]:
        """Check the functions against a matrix, and keep what they add to the known vectors."""
        comm, free, groups = self._system.comm, ~affine_map.fixed, list(known)
        for number, entry in enumerate(self._entries):
            z = affine_map.to_unknowns(self._dofs(entry))
            is_admissible = _is_admissible(z, affine_map, scales, number)
            off = [kernel.nonzero_rows(A, v, scales, t) for v, t in [(z, False), (z.conj(), True)]]
            right, left = (not anywhere(comm, rows[free].any()) for rows in off)
            error = 0.0
            if not (is_admissible and (right or left)):
                found = (flow.recognise(affine_map, z, scales.weights) for flow in self._flows)
                if rotation := next(filter(None, found), None):
                    right, (error, left) = False, rotation
                elif not is_admissible:
                    raise ValueError(
                        f"nullspace[{number}] is not zero where the boundary conditions fix the "
                        "solution, so it is no free motion; leave it out"
                    )
            size = linalg.largest(comm, z * scales.weights)
            z = np.where(free, z, 0)
            for group in groups:
                # The vectors of one group do not overlap.
                own = self._at(group.pins, group.vectors.sum(axis=1))
                z = z - group.vectors @ (self._at(group.pins, z) / own)
            pin, remainder = self._pivot(abs(z) * scales.weights)
            if remainder > linalg.CANCELLED * size:
                self._system.write(affine_map.to_dofs(z), self._holders)
                weights = np.where(free, affine_map.to_equations(self._mass.vector()), 0)
                columns = csc_array(z[:, None]), csc_array(weights[:, None])
                flags = np.array([pin]), np.array([right]), np.array([left])
                groups.append(NullVectors(*columns, *flags, [number], [error]))
        self._watch.remember()
        return groups[len(known) :]

    def _dofs(self, entry: list[Entry]) -> Vector:
        for holder, data in zip(self._holders, entry, strict=True):
            if data is None:
                holder.x.array[:] = 0
            elif isinstance(data, fem.Function) and data.function_space == holder.function_space:
                holder.x.array[:] = data.x.array
            else:
                interpolate(holder, data)
        return self._system.read(self._holders)

    def _at(self, pins: NDArray[np.int64], z: Vector) -> Vector:
        """A vector's entries at some global indices, on every rank."""
        rows = pins - self._system.first
        mine = np.flatnonzero((rows >= 0) & (rows < len(z)))
        return placed_rows(self._system.comm, len(pins), mine, z[rows[mine]])

    def _pivot(self, sizes: NDArray[np.float64]) -> tuple[int, float]:
        """The global index of the largest entry, and that entry."""
        best = int(sizes.argmax()) if len(sizes) else 0
        offers = self._system.comm.allgather((sizes.max(initial=0), self._system.first + best))
        return max(offers)[::-1]


def _product_with(f: fem.Function) -> ufl.Form:
    V = f.function_space
    return ufl.inner(f, ufl.TestFunction(V)) * ufl.dx(V.mesh)


def _is_admissible(z: Vector, affine_map: AffineMap, scales: Scales, number: int) -> bool:
    """Whether a vector satisfies the homogeneous conditions. Raise if it is zero."""
    size = scales.of_solution(z)
    if not np.isfinite(size).all() or not size.any():
        raise ValueError(f"nullspace[{number}] is zero or not finite")
    return scales.share(scales.of_solution(z * affine_map.fixed), size) <= linalg.CANCELLED
