"""Points between a mesh's vertices. They keep their places in their cells if the mesh moves."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_quad_elements.conditions.constraints.boundary_data import Terms
from basix_quad_elements.fem.dofs import cell_dofs, dof_signs, require_family
from basix_quad_elements.fem.evaluation.at_points import evaluate
from basix_quad_elements.fem.evaluation.user_data import (
    Field,
    Pointwise,
    require_size,
)
from basix_quad_elements.mesh.edge_curves import chord_lengths, edge_nodes, position_errors, project
from basix_quad_elements.mesh.lines import STRAIGHT
from basix_quad_elements.mesh.parts import Part, parts
from basix_quad_elements.mesh.point_location import locate_points, pull_back
from basix_quad_elements.parallel import shared_errors
from basix_quad_elements.rows import joined, placed_rows
from basix_quad_elements.shapes.functionals import Quantity
from basix_quad_elements.shapes.tabulation import tabulate


class InteriorPoints:
    """Some points, each with the cell that holds it. All methods but `terms` are collective."""

    def __init__(self, mesh: Mesh, points: NDArray[np.float64]) -> None:
        self._mesh, self._count = mesh, len(points)
        cells = locate_points(mesh, points)
        self._found = []
        for part in parts(mesh):
            rows, local = part.find(cells)
            X = pull_back(part.cell, part.geometry(local), points[rows])[:, None]
            self._found.append((part, rows, local, X))

    def _everywhere(self, pieces: list[NDArray[Any]]) -> NDArray[Any]:
        """Put what each part knows of its points into one table for all ranks."""
        rows = np.concatenate([rows for _, rows, *_ in self._found])
        return placed_rows(self._mesh.comm, self._count, rows, np.concatenate(pieces))

    def positions(self) -> NDArray[np.float64]:
        """Where the points are now."""
        return self._everywhere([_push_forward(p, cells, X) for p, _, cells, X in self._found])

    def edges(self) -> NDArray[np.int64]:
        """The global edge that each point is on, within the errors of the mesh, or -1."""
        pieces = []
        for part, _, cells, X in self._found:
            nodes, x = edge_nodes(part.geometry(cells)), _push_forward(part, cells, X)
            flat, count = nodes.reshape(-1, *nodes.shape[2:]), nodes.shape[1]
            gaps = project(flat, x.repeat(count, axis=0))[1] / chord_lengths(flat)
            gaps = (gaps - position_errors(flat)).reshape(-1, count)
            nearest = part.edges()[cells, gaps.argmin(axis=1)]
            edges = part.mesh.topology.index_map(1).local_to_global(nearest)
            pieces.append(np.where(gaps.min(axis=1) < STRAIGHT, edges, -1))
        return self._everywhere(pieces)

    def values(self, field: Field) -> NDArray[np.inexact]:
        """A scalar at the points."""
        if not isinstance(field, Pointwise):
            require_size(field.ufl_shape[0], 1)
            # The coordinates give a mesh to an expression that has none.
            on_mesh = ufl.as_vector([field[0], *ufl.SpatialCoordinate(self._mesh)])
            return evaluate(on_mesh, self.positions())[:, 0]
        pieces = []
        for part, _, cells, X in self._found:
            with shared_errors(self._mesh.comm):
                values = field.values(part.cells[cells], _push_forward(part, cells, X)[:, None])
            require_size(values.shape[-1], 1)
            pieces.append(values.ravel())
        return self._everywhere(pieces)

    def terms(self, W: fem.FunctionSpace) -> Terms:
        """The deflection at this rank's points, as sums of DoFs."""
        family, terms = require_family(W, "point_support"), []
        for part, rows, cells, X in self._found:
            geometry = part.geometry(cells)
            vertices, x = geometry.vertices, geometry.push_forward(X)
            weights = dof_signs(family, part, cells)
            if len(cells):
                table = tabulate(family.name, geometry, x, degree=family.degree)
                weights *= table[:, 0, 0, :, 0]
            at_vertices = [d.quantity != Quantity.VALUE for d in family.dofs[0]] * vertices.shape[1]
            is_slope = np.pad(at_vertices, (0, weights.shape[1] - len(at_vertices)))
            lengths = np.where(is_slope, np.ptp(vertices, axis=1).max(axis=1)[:, None], 1.0)
            dofs = cell_dofs(W, part)[cells].ravel()
            terms.append(Terms(rows.repeat(len(is_slope)), dofs, weights.ravel(), lengths.ravel()))
        return joined(terms)


def _push_forward(
    part: Part, cells: NDArray[np.int32], X: NDArray[np.float64]
) -> NDArray[np.float64]:
    return part.geometry(cells).push_forward(X)[:, 0]
