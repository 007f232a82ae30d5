"""Patches of nodes, ring by ring, wherever their members are owned."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array

from basix_quad_elements import linalg
from basix_quad_elements.mesh.exchange import fetch
from basix_quad_elements.recovery.patches.nodes import Nodes

#: Patches are worked on in batches with about this many members, which stay in cache.
_BATCH = 12_000


class Batch(NamedTuple):
    """Some patches. The smaller ones are filled up with their own centres.

    Attributes:
        centres: The node of each patch.
        changes: Each member's data minus the centre's, (columns, members, patches).
        present: Whether each place holds a member, (members, patches).
    """

    centres: NDArray[np.intp]
    changes: NDArray[Any]
    present: NDArray[np.bool_]


def first_ring(nodes: Nodes) -> PETSc.Mat:
    """The matrix whose row for a node has an entry for each node of its cells. Collective."""
    comm = nodes.mesh.comm
    rows = np.concatenate([c.repeat(c.shape[1]) for c in nodes.corners])
    columns = np.concatenate([np.tile(nodes.numbers[c], c.shape[1]).ravel() for c in nodes.corners])
    if comm.size > 1:
        away = rows >= nodes.num_owned
        route, arrived = nodes.to_owners(rows[away])
        rows = np.append(rows[~away], arrived)
        columns = np.append(columns[~away], route.send(columns[away]))
    shape = nodes.num_owned, comm.allreduce(nodes.num_owned)
    pattern = csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape)
    return linalg.from_csr(comm, nodes.num_owned, pattern)


def rows_of(ring: PETSc.Mat, chosen: NDArray[np.bool_]) -> PETSc.Mat:
    """The same patches for some owned nodes, and empty ones for the others. Collective."""
    offsets, members, _ = ring.getValuesCSR()
    sizes = np.diff(offsets)
    members, offsets = members[chosen.repeat(sizes)], np.append(0, np.cumsum(sizes * chosen))
    pattern = csr_array((np.ones(len(members)), members, offsets), (len(chosen), ring.size[1]))
    return linalg.from_csr(ring.comm.tompi4py(), len(chosen), pattern)


def patch_sizes(ring: PETSc.Mat) -> NDArray[np.integer]:
    """The number of members in each owned node's patch."""
    return np.diff(ring.getValuesCSR()[0])


def batches(ring: PETSc.Mat, data: NDArray[Any], chosen: NDArray[np.bool_]) -> Iterator[Batch]:
    """The patches of some owned nodes, with the owned nodes' rows of data. Collective."""
    offsets, members, _ = ring.getValuesCSR()
    start, stop = ring.getOwnershipRange()
    remote = (members < start) | (members >= stop)
    ghosts, position = np.unique(members[remote], return_inverse=True)
    table = np.vstack([data, fetch(ring.comm.tompi4py(), data, ghosts)]).T.copy()
    members = members - start
    members[remote] = len(data) + position

    sizes = np.diff(offsets)
    order = np.flatnonzero(chosen)[np.argsort(sizes[chosen], kind="stable")]
    breaks = np.flatnonzero(np.diff(np.cumsum(sizes[order]) // _BATCH)) + 1
    for centres in filter(len, np.split(order, breaks)):
        places = np.arange(sizes[centres[-1]])[:, None]
        present = places < sizes[centres]
        rows = np.where(present, members.take(offsets[centres] + places, mode="clip"), centres)
        yield Batch(centres, table.take(rows, axis=1) - table[:, None, centres], present)
