"""Whether the cells of a mesh fit together: no overlaps, and no hanging nodes.

Convex cells overlap only if two lie on the same side of an edge that they share, or if the boundary
crosses itself or winds twice round a point. Each rank sees to the first, and only the boundary is
gathered for the rest.
"""

from typing import Any

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_quad_elements.mesh.cell_tree import CellTree
from basix_quad_elements.mesh.complex_plane import as_complex, as_rows, position
from basix_quad_elements.mesh.outline import Outline
from basix_quad_elements.mesh.parts import (
    Part,
    cell_of,
    coordinate_element,
    edge_bulges,
    edge_geometry,
)
from basix_quad_elements.parallel import local_size, summed
from basix_quad_elements.shapes.cells import counterclockwise

#: A curved edge of the boundary counts as so many straight ones, which leave it by 2 % of what its
#: chord does. An odd number keeps a node that hangs at its middle from looking like a slit's.
_PIECES = 7
_OVERLAP = "cells overlap at {}: {}; remesh there"
_HANGING = (
    "the mesh has a hanging node at {}: it lies within an edge of another cell, so the cells are "
    "not joined there; remesh so that cells meet corner to corner, or, for a slit, give its two "
    "lips nodes in the same places"
)


def require_conforming(mesh: Mesh, strict: bool = False) -> None:
    """Raise on every rank if cells, all convex, overlap or have a hanging node. Collective.

    Args:
        mesh: The mesh.
        strict: Judge as for a file: see `Outline.hanging_nodes`.
    """
    comm = mesh.comm
    # DOLFINx's cells cover what the true cells do.
    owned = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    cells = Part(mesh, cell_of(mesh.ufl_domain()), owned)
    folds, boundary = _folds_and_boundary(cells)
    _refuse(np.concatenate(comm.allgather(folds)), _OVERLAP, "the mesh folds over itself")

    findings = None
    if shares := comm.gather(boundary):
        findings = _examine([np.concatenate(share) for share in zip(*shares, strict=True)], strict)
    crossings, probes, hanging = comm.bcast(findings)
    _refuse(crossings, _OVERLAP, "the boundary crosses itself")
    if len(probes):
        near, _, depths = CellTree(mesh).near(mesh, as_rows(probes))
        layers = comm.allreduce(np.bincount(near[depths > 0], minlength=len(probes)))
        _refuse(probes[layers > 1], _OVERLAP, "one part of the mesh lies on another")
    _refuse(hanging, _HANGING)


def _folds_and_boundary(cells: Part) -> tuple[NDArray[np.complex128], tuple[NDArray[Any], ...]]:
    """The middles of the edges with two cells on one side, and this rank's share of the outline."""
    edges, corners, topology = cells.edges(), cells.coordinates(), cells.mesh.topology
    senses = counterclockwise(cells.cell, corners)
    sides = 2 * edges + (senses == cells.edge_signs())
    counts = np.bincount(sides.ravel(), minlength=2 * local_size(topology.index_map(1)))
    left, right = summed(topology.index_map(1), counts.astype(np.int32).reshape(-1, 2)).T
    points, ends = corners.view(complex)[..., 0], np.array(cells.cell.edges)

    cell, edge = np.nonzero((np.maximum(left, right) > 1)[edges])
    folds = points[cell[:, None], ends[edge]].mean(axis=1)

    cell, edge = np.nonzero((left + right == 1)[edges])
    onward = cell[:, None], np.where(senses[cell, edge, None] > 0, ends[edge], ends[edge, ::-1])
    vertices = topology.index_map(0).local_to_global(cells.vertices()[onward].ravel())
    outline = vertices.reshape(-1, 2), points[onward], points[cell].mean(axis=1)
    if coordinate_element(cells.mesh.ufl_domain()).degree > 1:
        return folds, _along_curves(cells.mesh, edges[cell, edge], *outline)
    return folds, outline


def _along_curves(
    mesh: Mesh,
    edges: NDArray[np.int32],
    vertices: NDArray[np.int64],
    ends: NDArray[np.complex128],
    centres: NDArray[np.complex128],
) -> tuple[NDArray[Any], ...]:
    """Replace the curved edges of an outline by several short ones each, and add their sags."""
    curved = edge_bulges(mesh, edges).any(axis=(1, 2))
    edges, (first, last), (start, end) = edges[curved], vertices[curved].T, ends[curved].T
    points = as_complex(edge_geometry(mesh, edges, np.linspace(0, 1, 2 * _PIECES + 1))[0])
    points = np.where((first < last)[:, None], points, points[:, ::-1])
    points, middles = points[:, ::2], points[:, 1::2]
    sags = abs(middles - (points[:, 1:] + points[:, :-1]) / 2)
    spare = _PIECES * mesh.topology.index_map(1).local_to_global(edges)[:, None]
    numbers = np.column_stack([first, -spare - np.arange(1, _PIECES), last])

    # Each piece stands for a cell as deep as the true one, or as it is long if that is less.
    depths, steps = ((centres[curved] - start) / (end - start)).imag, np.diff(points)
    inside = points[:, :-1] + steps * (0.5 + 1j * np.minimum(_PIECES * depths, 1)[:, None])
    pieces = [np.stack([x[:, :-1], x[:, 1:]], axis=2).reshape(-1, 2) for x in (numbers, points)]
    return (
        np.vstack([vertices[~curved], pieces[0]]),
        np.vstack([ends[~curved], pieces[1]]),
        np.append(centres[~curved], inside),
        np.append(np.zeros(np.count_nonzero(~curved)), sags),
    )


def _examine(boundary: list[NDArray[Any]], strict: bool) -> list[NDArray[np.complex128]]:
    if len(boundary[0]) == 0:  # a mesh that is periodic both ways
        return [np.zeros(0, dtype=complex)] * 3
    outline = Outline(*boundary)
    return [outline.crossings(), outline.probes(), outline.hanging_nodes(strict)]


def _refuse(points: NDArray[np.complex128], message: str, *details: str) -> None:
    """Name the leftmost of some points, which is the same on any number of ranks."""
    if len(points):
        first, *others = np.unique(points)
        more = f" and at {len(others)} more place{'s' * (len(others) > 1)}" if others else ""
        raise ValueError(message.format(position(first) + more, *details))
