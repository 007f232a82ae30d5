"""From what a file lists to a checked, plane mesh with no repeats and no unused nodes."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from basix_quad_elements.mesh.exchange import pair_keys

from .grouping import build_groups
from .mesh_file import MeshFile
from .plane import plane_axes
from .raw_mesh import RawMesh
from .topology import Topology

#: Nodes coincide if they are closer than this share of their shortest edges. It only decides on
#: a warning: no nodes are merged.
_COINCIDENT = 1e-3


def clean(raw: RawMesh) -> MeshFile:
    """Check a raw mesh and bring it into the form that `MeshFile` promises."""
    topology = Topology(raw.corners(), len(raw.points))
    if not topology.cells.size:
        raise ValueError(
            "the file has no 2D cells; mesh the surface, and note that once there is a physical "
            "group Gmsh saves only physical groups: add a Physical Surface"
        )
    _check_finite(raw.points)
    warnings = list(raw.warnings)
    plane = raw.points @ plane_axes(raw.points[topology.nodes], warnings)
    _check_topology(topology, plane)

    if raw.has_high_order_cells:
        warnings.append(
            "cells of second or higher order were straightened: only their corners are kept, "
            "so curved boundaries become polygons; bqe.curve bends them again"
        )
    warnings += _coincidence_warnings(topology, plane)
    curved = np.vstack([np.zeros((0, 3), np.int64), *raw.curved_sides])
    curved = curved[np.unique(pair_keys(curved[:, :2]), return_index=True)[1]]
    groups = build_groups(raw, topology, curved, warnings)
    names = {3: "triangle", 4: "quadrilateral"}
    cells = {names[rows.shape[1]]: rows for rows in topology.rows(topology.cells)}
    curved_edges, middles = topology.vertex_of_node[curved[:, :2]], plane[curved[:, 2]]
    return MeshFile(plane[topology.nodes], cells, groups, warnings, curved_edges, middles)


def _check_finite(points: NDArray[np.floating]) -> None:
    bad = points[~np.isfinite(points).all(axis=1)]
    if bad.size:
        raise ValueError(
            f"a node has non-finite coordinates {tuple(bad[0].tolist())}; repair or remesh it"
        )


def _check_topology(topology: Topology, points: NDArray[np.floating]) -> None:
    collapsed = topology.collapsed_corners()
    if collapsed.size:
        raise ValueError(
            f"a cell has the node at {_place(points[collapsed[0]])} as two of its corners; "
            "remesh there, or save collapsed quadrilaterals as triangles"
        )
    crowded = topology.edges[topology.cells_per_edge > 2]
    if crowded.size:
        start, end = points[crowded[0]]
        raise ValueError(
            f"the edge from {_place(start)} to {_place(end)} is shared by more than two cells; "
            "remove the overlapping cells or surfaces"
        )


def _coincidence_warnings(topology: Topology, points: NDArray[np.float64]) -> list[str]:
    """Unmerged nodes are how a slit is meshed, but more often they are a mistake."""
    shortest = np.full(len(points), np.inf)
    lengths = np.linalg.norm(np.subtract(*points[topology.edges.T]), axis=1)
    np.minimum.at(shortest, topology.edges.ravel(), np.repeat(lengths, 2))
    nodes = np.unique(topology.edges[topology.cells_per_edge == 1])
    if not nodes.size:
        return []
    distances, nearest = KDTree(points[nodes]).query(points[nodes], k=2)
    is_near = distances[:, 1] <= _COINCIDENT * shortest[nodes[nearest]].min(axis=1)
    repeats = points[nodes[is_near & (nearest.min(axis=1) != np.arange(len(nodes)))]]
    if not repeats.size:
        return []
    return [
        f"{len(repeats)} node(s) coincide with others, the first at {_place(repeats[0])}, and "
        "the mesh is cut there; unless that is a slit, merge the duplicate nodes"
    ]


def _place(point: NDArray[np.floating]) -> str:
    return f"({point[0]:.6g}, {point[1]:.6g})"
