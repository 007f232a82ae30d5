"""Move between tables that every rank holds by global indices, and those of one rank's entities."""

from typing import Any

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_quad_elements.mesh.parts import vertex_coordinates
from basix_quad_elements.rows import placed_rows


def owned_among(
    index_map: IndexMap, entities: NDArray[np.int64]
) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
    """Which of some global entities this rank owns, and their indices here."""
    start, stop = index_map.local_range
    mine = (entities >= start) & (entities < stop)
    return mine, entities[mine] - start


def gathered(index_map: IndexMap, entities: NDArray[np.int64], table: NDArray[Any]) -> NDArray[Any]:
    """The owners' rows of a table for some global entities, on every rank. Collective."""
    mine, local = owned_among(index_map, entities.ravel())
    rows = placed_rows(index_map.comm, entities.size, np.flatnonzero(mine), table[local])
    return rows.reshape(*entities.shape, *table.shape[1:])


def positions(mesh: Mesh, vertices: NDArray[np.int64]) -> NDArray[np.float64]:
    """Where some global vertices are, on every rank. Collective."""
    return gathered(mesh.topology.index_map(0), vertices, vertex_coordinates(mesh))


def describe(point: NDArray[np.floating]) -> str:
    """A position, for a message."""
    return f"({point[0]:.8g}, {point[1]:.8g})"
