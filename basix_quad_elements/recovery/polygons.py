"""The warning that a polygon stands for a curve, which spoils the moments of high degrees."""

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_quad_elements.mesh.arguments import CORNER_ANGLE
from basix_quad_elements.mesh.exchange import find
from basix_quad_elements.mesh.lines import STRAIGHT, LineNetwork
from basix_quad_elements.mesh.parts import (
    boundary_edges,
    edge_geometry,
    edge_vertices,
    global_vertices,
)
from basix_quad_elements.mesh.record import record_of
from basix_quad_elements.notices import warn
from basix_quad_elements.rows import all_rows

#: From this degree on, a cell resolves the singularities at a polygon's vertices.
_RESOLVING_ORDER = 4


def warn_of_polygons(mesh: Mesh, cuts: NDArray[np.bool_], order: int) -> None:
    """Warn, once for each mesh, if its boundary or an interface is such a polygon. Collective."""
    record = record_of(mesh)
    if order < _RESOLVING_ORDER or record.has_warned_of_polygon:
        return
    if len(bends := _bends(mesh, cuts)):
        record.has_warned_of_polygon = True
        x, y = min(np.where(abs(bends) > 1e-12 * abs(bends).max(), bends, 0).tolist())
        warn(
            f"straight edges stand for a curve, as at ({x:.6g}, {y:.6g}). At degrees 4 and 5 the "
            "moments beside such a polygon can be over 10 % off, and the shear can have the wrong "
            "sign. Solve on bqe.curve(mesh); or, if these are true corners, give their supports a "
            "lower corner_angle"
        )


def _bends(mesh: Mesh, cuts: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The points, on all ranks, where two straight edges meet at a turn that is no corner.

    The corner angles are those of the conditions in the last solve on the mesh.
    """
    edge_map = mesh.topology.index_map(1)
    edges = np.union1d(boundary_edges(mesh), np.flatnonzero(cuts[: edge_map.size_local]))
    held, angles = record_of(mesh).corner_angles or (edges[:0], np.zeros(0))
    rows = find(held, edge_map.local_to_global(edges))
    angles = np.append(angles, np.radians(CORNER_ANGLE))[rows]
    ends = global_vertices(mesh)[edge_vertices(mesh)[edges]]
    ends, angles, points, tangents = all_rows(
        mesh.comm, (ends, angles, *edge_geometry(mesh, edges, [0, 1]))
    )
    lines = LineNetwork(ends, tangents * [[1], [-1]], angles)
    # Arcs meet with small kinks too, which are of the order of their own error.
    is_arc = np.linalg.norm(lines.away.sum(axis=1), axis=1) > STRAIGHT
    is_bend = (lines.turns > STRAIGHT) & ~lines.is_corner & (lines.total(is_arc) == 0)
    return points[is_bend[lines.at]]
