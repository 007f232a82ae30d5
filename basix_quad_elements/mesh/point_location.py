"""Find the cells of points. A call costs as much as its points, not as much as the mesh."""

from functools import cache
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.mesh.checks import check_mesh
from basix_quad_elements.mesh.parts import cell_labels, cell_of, in_space
from basix_quad_elements.mesh.record import record_of
from basix_quad_elements.parallel import anywhere
from basix_quad_elements.shapes.cells import Cell, cross, signed_areas

_NOWHERE = np.iinfo(np.int64).max
#: Newton's method inverts the map of a convex cell in fewer steps, even at a nearly flat corner.
_MAX_NEWTON_STEPS = 40


def locate_points(mesh: dolfinx.mesh.Mesh, x: NDArray[np.float64]) -> NDArray[np.int32]:
    """The cell of each point on the one rank that owns it, and -1 on the others.

    A point on an edge goes to the cell that came first in the input, on any number of ranks.
    """
    record = record_of(mesh)
    if tree := record.cell_tree:
        found, lost, is_stale = tree.search(mesh, x)
        if not lost.any() and not anywhere(mesh.comm, is_stale):
            return found
    if tree is None or anywhere(mesh.comm, (tree.positions != mesh.geometry.x).any()):
        tree = record.cell_tree = CellTree(mesh)
    found, lost, _ = tree.search(mesh, x)
    if lost.any():
        raise ValueError("the point ({:.8g}, {:.8g}) is outside the mesh".format(*x[lost][0]))
    return found


class CellTree:
    """The bounding boxes of a mesh's owned cells, and the positions that they were made for."""

    def __init__(self, mesh: Any) -> None:
        check_mesh(mesh.ufl_domain())
        self.positions = x = mesh.geometry.x.copy()
        self._slack = 64 * np.finfo(x.dtype).eps * np.abs(x).max(initial=0)
        owned = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
        self._boxes = dolfinx.geometry.bb_tree(mesh, 2, padding=self._slack, entities=owned)
        self._labels = np.array(cell_labels(mesh))

    def search(
        self, mesh: Any, x: NDArray[np.float64]
    ) -> tuple[NDArray[np.int32], NDArray[np.bool_], bool]:
        """The points' cells; which points no rank has; and whether cells near them have moved."""
        hits = dolfinx.geometry.compute_collisions_points(self._boxes, in_space(mesh, x))
        points, cells = np.repeat(np.arange(len(x)), np.diff(hits.offsets)), hits.array
        nodes = mesh.geometry.dofmaps[0][cells]
        vertices = self.positions[nodes]
        is_stale = bool((vertices != mesh.geometry.x[nodes]).any())

        # DOLFINx's own collision test has an absolute tolerance, which fails on tiny meshes.
        cell = cell_of(mesh.ufl_domain())
        inside = _depths(cell, vertices[..., :2], x[points]) >= -self._slack
        points, cells = points[inside], cells[inside]

        first = np.full(len(x), _NOWHERE)
        np.minimum.at(first, points, self._labels[cells])
        mesh.comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
        found, chosen = np.full(len(x), -1, dtype=np.int32), self._labels[cells] == first[points]
        found[points[chosen]] = cells[chosen]
        return found, first == _NOWHERE, is_stale


def _depths(cell: Cell, vertices: NDArray[Any], x: NDArray[np.float64]) -> NDArray[np.float64]:
    """How far each point is inside its cell."""
    ring, sense = vertices[:, cell.cycle], np.sign(signed_areas(cell, vertices))
    sides = (np.roll(ring, -1, axis=1) - ring) * sense[:, None, None]
    return (cross(sides, x[:, None] - ring) / np.linalg.norm(sides, axis=2)).min(axis=1)


@cache
def _geometry_element(cell: Cell) -> Any:
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell.name], 1)


def geometry_basis(cell: Cell, points: NDArray[np.floating]) -> NDArray[np.float64]:
    """The vertices' weights at reference points, and their derivatives: (3, points, vertices)."""
    return _geometry_element(cell).tabulate(1, points)[..., 0]


def pull_back(cell: Cell, vertices: NDArray[np.float64], x: NDArray[Any]) -> NDArray[np.float64]:
    """The reference coordinates of one point in each of some cells."""
    offsets, reference = vertices - x[:, None], np.full((len(x), 2), 1 / 3)
    for _ in range(_MAX_NEWTON_STEPS):
        miss, a, b = np.einsum("dcv,cvk->dck", geometry_basis(cell, reference), offsets)
        step = np.column_stack([cross(miss, b), cross(a, miss)]) / cross(a, b)[:, None]
        reference = (reference - step).clip(0, 1)
        if not (abs(step) > np.sqrt(np.finfo(np.float64).eps)).any():
            break
    return reference
