"""Which cells hold a point: bounding boxes propose them, and the point's depth in each decides."""

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_quad_elements.mesh.parts import cell_labels, cell_of, in_space
from basix_quad_elements.shapes.cells import Cell, cross, signed_areas


def depths(
    cell: Cell, vertices: NDArray[np.floating], x: NDArray[np.floating]
) -> NDArray[np.float64]:
    """How far points are inside convex cells, one for each: (..., cells), negative outside."""
    ring, sense = vertices[:, cell.cycle], np.sign(signed_areas(cell, vertices))
    sides = (np.roll(ring, -1, axis=1) - ring) * sense[:, None, None]
    return (cross(sides, x[..., None, :] - ring) / np.linalg.norm(sides, axis=2)).min(axis=-1)


class CellTree:
    """The bounding boxes of a mesh's owned cells. It does not keep the mesh alive.

    Attributes:
        positions: The coordinates that the boxes were made for.
        slack: The round-off in a depth: 64 ε of the largest coordinate, which is a chosen margin.
        labels: The mesh's `cell_labels`.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.positions = x = mesh.geometry.x.copy()
        self.slack = 64 * np.finfo(x.dtype).eps * np.abs(x).max(initial=0)
        self.labels = np.array(cell_labels(mesh))
        owned = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
        self._boxes = geometry.bb_tree(mesh, 2, padding=self.slack, entities=owned)

    def near(
        self, mesh: Mesh, x: NDArray[np.float64]
    ) -> tuple[NDArray[np.intp], NDArray[np.int32], NDArray[np.float64]]:
        """Each pair of a point and a cell whose box holds it, with the point's depth there."""
        hits = geometry.compute_collisions_points(self._boxes, in_space(mesh, x))
        points, cells = np.repeat(np.arange(len(x)), np.diff(hits.offsets)), hits.array.copy()
        # DOLFINx's own collision test has an absolute tolerance, which fails on tiny meshes.
        vertices = self.positions[mesh.geometry.dofmaps[0][cells], :2]
        return points, cells, depths(cell_of(mesh.ufl_domain()), vertices, x[points])
