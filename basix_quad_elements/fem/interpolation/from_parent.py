"""Read a function on a mesh that was refined from its own.

Each new cell asks the old cell that it came from, on whichever rank that is. No search is needed,
so cracks and material boundaries keep their sides, and a cell that a curve has pushed out of the
old mesh continues the polynomial of its parent.
"""

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from basix_quad_elements.fem.dofs import component_spaces
from basix_quad_elements.fem.evaluation.in_cells import values_in_cells
from basix_quad_elements.fem.evaluation.user_data import Pointwise
from basix_quad_elements.mesh.exchange import route_to_rows
from basix_quad_elements.mesh.refinement.hierarchy import ancestors, are_related, descends_from
from basix_quad_elements.mesh.refinement.leaves import Leaves, leaves_of
from basix_quad_elements.parallel import shared_errors
from basix_quad_elements.shapes.cells import cross

#: Points are located this far towards the middle of their new cell, which settles those on edges.
_INWARDS = 1e-6
#: A point this many radii from the middle of its old cell has nothing to do with that cell.
_ASTRAY = 3


def lives_on_a_relative(data: Any, mesh: Any) -> bool:
    """Whether some data is a function on another mesh of the same line of refinements."""
    return isinstance(data, fem.Function) and are_related(mesh, data.function_space.mesh)


def carried(source: fem.Function, mesh: Any) -> Pointwise:
    """A function as data on a finer mesh. All ranks must ask for its values together."""
    coarse, comm = source.function_space.mesh, mesh.comm
    if not descends_from(mesh, coarse):
        raise ValueError(
            "a function can be carried only to meshes that were refined from its own; for this "
            "one use Function.interpolate_nonmatching"
        )
    origins, leaves = ancestors(mesh, coarse), leaves_of(coarse)
    fields = [fem.Function(V, source.x) for V in component_spaces(source.function_space)]

    def values(cells: NDArray[np.int32], x: NDArray[np.float64]) -> NDArray[np.inexact]:
        route, asked = route_to_rows(comm, len(leaves.nodes), origins[cells])
        points = route.send(x)
        with shared_errors(comm):
            holders = _holders(coarse, _cells_of(leaves)[asked], points).ravel()
            found = np.hstack([values_in_cells(f, points.reshape(-1, 2), holders) for f in fields])
        return route.reply(found.reshape(*points.shape[:2], found.shape[1]))

    return Pointwise(values)


def _cells_of(leaves: Leaves) -> NDArray[np.intp]:
    """The mesh's cells in each leaf, with the last repeated to fill the row."""
    sizes = np.bincount(leaves.of_cell, minlength=len(leaves.nodes))[:, None]
    steps = np.minimum(np.arange(sizes.max(initial=1)), sizes - 1)
    return np.argsort(leaves.of_cell, kind="stable")[np.cumsum(sizes, axis=0) - sizes + steps]


def _holders(mesh: Any, candidates: NDArray[np.intp], x: NDArray[np.float64]) -> NDArray[np.intp]:
    """For rows of points, the cell among the row's candidates that each is deepest in."""
    vertices = mesh.geometry.x[mesh.geometry.dofmaps[0][candidates], :2].astype(np.float64)
    _require_near(vertices, x)
    holders = np.repeat(candidates[:, :1], x.shape[1], axis=1)
    # Only triangles, be they halves or closure cells, share a leaf.
    shared = np.flatnonzero(candidates[:, 0] != candidates[:, -1])
    inner = x[shared] + _INWARDS * (x[shared].mean(axis=1, keepdims=True) - x[shared])
    deepest = np.full(inner.shape[:2], -np.inf)
    for cells, corners in zip(candidates[shared].T, vertices[shared].swapaxes(0, 1), strict=True):
        a, b, c = (corners[:, None, i] - inner for i in range(3))
        areas = np.array([cross(a, b), cross(b, c), cross(c, a)])
        depth = (areas / areas.sum(axis=0)).min(axis=0)
        holders[shared] = np.where(depth > deepest, cells[:, None], holders[shared])
        deepest = np.maximum(depth, deepest)
    return holders


def _require_near(vertices: NDArray[np.float64], x: NDArray[np.float64]) -> None:
    centres = vertices.mean(axis=(1, 2))[:, None]
    radii = np.linalg.norm(vertices - centres[:, None], axis=3).max(axis=(1, 2))
    if len(astray := x[np.linalg.norm(x - centres, axis=2) > _ASTRAY * radii[:, None]]):
        raise ValueError(
            f"the point ({astray[0, 0]:.8g}, {astray[0, 1]:.8g}) is far from the cell that it was "
            "refined from, so one mesh has moved without the other; carry the function first"
        )
