"""Where the edges of a straightened mesh had their second-order nodes."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from numpy.typing import NDArray

from basix_quad_elements.mesh.complex_plane import as_complex, as_rows
from basix_quad_elements.mesh.parts import edge_vertices, vertex_coordinates

#: Each middle node in the frame of its edge, (node − start) / (end − start) in complex numbers,
#: so that it follows a mesh that is shifted, turned or scaled afterwards.
_middles: WeakKeyDictionary[ufl.Mesh, NDArray[np.complex128]] = WeakKeyDictionary()


def edge_middles(mesh: Any) -> NDArray[np.float64] | None:
    """The middle node of each edge on this rank, ghosts included, or None if the mesh had none.

    The shape is (edges, 2), and an edge with no known node has NaN.
    """
    relative = _middles.get(mesh.ufl_domain())
    if relative is None:
        return None
    start, end = _ends(mesh)
    return as_rows(start + relative * (end - start))


def set_edge_middles(mesh: Any, middles: NDArray[np.floating]) -> None:
    """Remember the middle nodes, as `edge_middles` gives them."""
    start, end = _ends(mesh)
    with np.errstate(invalid="ignore"):
        _middles[mesh.ufl_domain()] = (as_complex(middles) - start) / (end - start)


def _ends(mesh: Any) -> NDArray[np.complex128]:
    return as_complex(vertex_coordinates(mesh))[edge_vertices(mesh)].T
