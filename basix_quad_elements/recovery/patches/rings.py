"""Patches of nodes, ring by ring, wherever their members are owned."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array

from basix_quad_elements import linalg
from basix_quad_elements.mesh.exchange import fetch
from basix_quad_elements.recovery.patches.least_squares import whitening
from basix_quad_elements.recovery.patches.nodes import Nodes

#: Patches are worked on in batches with about this many members, which stay in cache.
_BATCH = 6_000


class Batch(NamedTuple):
    """Some patches. The smaller ones are filled up with places that have no weight.

    Attributes:
        centres: The node of each patch.
        maps: The matrices that whiten the offsets from that node, (patches, 2, 2).
        points: The members' offsets under them, (2, patches, members).
        present: Whether each place holds a member, (patches, members).
        data: The members' data, (columns, patches, members).
    """

    centres: NDArray[np.intp]
    maps: NDArray[np.float64]
    points: NDArray[np.float64]
    present: NDArray[np.bool_]
    data: NDArray[np.inexact]


def first_ring(nodes: Nodes) -> PETSc.Mat:
    """The matrix whose row for a node has an entry for each node of its cells. Collective."""
    members = np.concatenate([nodes.numbers[corners].ravel() for corners in nodes.corners])
    sizes = np.concatenate([np.full(len(corners), corners.shape[1]) for corners in nodes.corners])
    shape = len(sizes), nodes.mesh.comm.allreduce(nodes.num_owned)
    pattern = csr_array((np.ones(len(members)), members, np.append(0, sizes.cumsum())), shape)
    cells = linalg.from_csr(nodes.mesh.comm, nodes.num_owned, pattern)
    return cells.transpose(PETSc.Mat()).matMult(cells)


def rows_of(ring: PETSc.Mat, chosen: NDArray[np.bool_]) -> PETSc.Mat:
    """The same patches for some owned nodes, and empty ones for the others. Collective."""
    offsets, members, _ = ring.getValuesCSR()
    sizes = np.diff(offsets)
    members, offsets = members[chosen.repeat(sizes)], np.append(0, np.cumsum(sizes * chosen))
    pattern = csr_array((np.ones(len(members)), members, offsets), (len(chosen), ring.size[1]))
    return linalg.from_csr(ring.comm.tompi4py(), len(chosen), pattern)


def batches(
    nodes: Nodes, patches: PETSc.Mat, data: NDArray[np.inexact], chosen: NDArray[np.bool_]
) -> Iterator[Batch]:
    """The patches of some owned nodes. Collective.

    Args:
        nodes: The nodes.
        patches: The members of each.
        data: A row for each owned node: the x and y where its data belong, and then those.
        chosen: Whether each owned node is wanted.
    """
    offsets, members, _ = patches.getValuesCSR()
    start, stop = patches.getOwnershipRange()
    remote, members = (members < start) | (members >= stop), members - start
    ghosts, position = np.unique(members[remote] + start, return_inverse=True)
    table = np.vstack([data, fetch(nodes.mesh.comm, data, ghosts)]).T.copy()
    members[remote] = len(data) + position

    sizes = np.diff(offsets)
    order = np.flatnonzero(chosen)[np.argsort(sizes[chosen], kind="stable")]
    breaks = np.flatnonzero(np.diff(np.cumsum(sizes[order]) // _BATCH)) + 1
    for centres in filter(len, np.split(order, breaks)):
        places, count = np.arange(sizes[centres[-1]]), sizes[centres]
        present = places < count[:, None]
        rows = table.take(members.take(offsets[centres, None] + places * present), axis=1)
        x, y = points = (rows[:2].real - nodes.x[centres].T[..., None]) * present
        (xx, xy), yy = np.einsum("pm,ipm->ip", x, points), np.einsum("pm,pm->p", y, y)
        maps = whitening(xx / count, xy / count, yy / count)
        y[:] = maps[:, 1, :1] * x + maps[:, 1, 1:] * y
        x *= maps[:, 0, :1]
        yield Batch(centres, maps, points, present, rows[2:])
