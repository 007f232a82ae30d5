"""The file's numbers for vertices and cells. They follow the mesh's input, not its partition."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_quad_elements.mesh.exchange import fetch, first_number
from basix_quad_elements.mesh.parts import cell_labels, input_numbers, parts
from basix_quad_elements.parallel import from_owners, local_size


def gathered(comm: MPI.Comm, rows: NDArray[Any]) -> NDArray[Any]:
    """All ranks' rows on rank 0, and none on the others. Collective."""
    shares = comm.gather(rows) if comm.size > 1 else [rows]
    return np.concatenate(shares) if shares else rows[:0]


class Ordering:
    """Sorts rows that are spread over the ranks, by a key for each. Collective.

    Attributes:
        places: Where each of this rank's rows ends up.
        size: How many rows there are in all.
    """

    def __init__(self, comm: MPI.Comm, keys: NDArray[np.integer]) -> None:
        self._comm, self._order = comm, np.argsort(gathered(comm, keys), kind="stable")
        mine = first_number(comm, len(keys)) + np.arange(len(keys))
        self.places = fetch(comm, np.argsort(self._order), mine)
        self.size = comm.allreduce(len(keys))

    def collect(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The sorted table on rank 0. Collective."""
        return gathered(self._comm, rows)[self._order]


class Numbering:
    """Numbers a mesh for writing. Collective.

    Attributes:
        mesh: The mesh.
        vertex_order: The order of the owned vertices.
        cell_orders: Each part, with the order of its owned cells.
        vertices: The number of each vertex, ghosts included.
        cells: The number of each of DOLFINx's cells, which the pieces of one true cell share.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, comm = mesh, mesh.comm
        vertex_map, cell_map = (mesh.topology.index_map(dim) for dim in (0, 2))
        self.vertex_order = Ordering(comm, input_numbers(mesh)[: vertex_map.size_local])
        vertices = np.pad(self.vertex_order.places, (0, vertex_map.num_ghosts))
        self.vertices = from_owners(vertex_map, vertices)

        self.cell_orders = []
        cells, start = np.zeros(local_size(cell_map), dtype=np.int64), 0
        for part in parts(mesh):
            order = Ordering(comm, cell_labels(mesh)[part.cells[: part.num_owned]])
            self.cell_orders.append((part, order))
            cells[part.pieces[: part.num_owned]] = start + order.places[:, None]
            start += order.size
        self.cells = from_owners(cell_map, cells)


def rows_of_cells(mesh: Mesh) -> list[NDArray[np.int64]]:
    """For each part of a mesh that was built from a file, its cells' rows there. Collective."""
    rows, start = [], 0
    for part in parts(mesh):
        pieces = part.pieces.shape[1]
        rows.append((cell_labels(mesh)[part.cells] - start) // pieces)
        start += pieces * mesh.comm.allreduce(part.num_owned)
    return rows
