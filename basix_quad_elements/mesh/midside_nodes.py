"""Where the edges of a straightened mesh had their second-order nodes."""

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_quad_elements.mesh.complex_plane import as_complex, as_rows
from basix_quad_elements.mesh.parts import edge_vertices, vertex_coordinates
from basix_quad_elements.mesh.record import record_of


def edge_middles(mesh: Mesh) -> NDArray[np.float64] | None:
    """The middle node of each edge on this rank, ghosts included, or None if the mesh had none.

    The shape is (edges, 2), and an edge with no known node has NaN.
    """
    relative = record_of(mesh).midside_nodes
    if relative is None:
        return None
    start, end = _ends(mesh)
    return as_rows(start + relative * (end - start))


def set_edge_middles(mesh: Mesh, middles: NDArray[np.floating]) -> None:
    """Remember the middle nodes, as `edge_middles` gives them."""
    start, end = _ends(mesh)
    with np.errstate(invalid="ignore"):
        record_of(mesh).midside_nodes = (as_complex(middles) - start) / (end - start)


def _ends(mesh: Mesh) -> NDArray[np.complex128]:
    return as_complex(vertex_coordinates(mesh))[edge_vertices(mesh)].T
