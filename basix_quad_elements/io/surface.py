"""Sample fields on a finer copy of the mesh, whose cells do not share points."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from numpy.typing import NDArray

from basix_quad_elements.fem.sampling import flattened, sample
from basix_quad_elements.mesh.checks import check_mesh
from basix_quad_elements.mesh.parts import mesh_of, parts
from basix_quad_elements.shapes.cells import TRIANGLE, Cell

MAX_SUBDIVISIONS = 16


class Surface(NamedTuple):
    """The samples of the whole mesh.

    Attributes:
        points: Their positions, (n, 2).
        cells: The small cells, with their corners in cyclic order, by number of corners.
        values: Each field at the points, (n, *shape).
        outlines: The corners of the mesh's own cells, in cyclic order.
    """

    points: NDArray[np.float64]
    cells: dict[int, NDArray[np.int64]]
    values: list[NDArray[np.inexact]]
    outlines: list[NDArray[np.float64]]


def mesh_of_fields(fields: Sequence[Any]) -> Any:
    """The one mesh that some functions or UFL expressions live on."""
    for field in fields:
        if not isinstance(field, ufl.core.expr.Expr):
            raise TypeError(f"expected a Function or a UFL expression, got {field!r}")
    domains = {domain for field in fields for domain in ufl.domain.extract_domains(field)}
    if len(domains) != 1:
        raise ValueError(f"the fields must live on one mesh, but they live on {len(domains)}")
    return mesh_of(domains.pop())


def sample_surface(fields: Sequence[Any], subdivisions: int | None) -> Surface | None:
    """Gather samples on rank 0. By default, the finer the mesh the fewer the subdivisions."""
    mesh = mesh_of_fields(fields)
    check_mesh(mesh.ufl_domain())
    if subdivisions is None:
        subdivisions = int(np.clip(np.sqrt(2e5 / mesh.topology.index_map(2).size_global), 2, 4))
    if not 1 <= subdivisions <= MAX_SUBDIVISIONS:
        raise ValueError(
            f"subdivisions must be between 1 and {MAX_SUBDIVISIONS}, got {subdivisions}"
        )

    x = ufl.SpatialCoordinate(mesh)
    flat = ufl.as_vector([entry for field in (x, *fields) for entry in flattened(field)])
    mine = []
    for part in parts(mesh):
        points, small = _lattice(part.cell, subdivisions)
        owned = np.arange(part.num_owned)
        mine.append(
            (sample(flat, part, owned, points), small, part.coordinates(owned)[:, part.cell.cycle])
        )
    gathered = mesh.comm.gather(mine)
    if gathered is None:
        return None

    blocks = [block for blocks in gathered for block in blocks]
    cells: dict[int, list[NDArray[np.int64]]] = {}
    start = 0
    for samples, small, _ in blocks:
        firsts = start + samples.shape[1] * np.arange(len(samples))
        cells.setdefault(small.shape[1], []).append(
            (firsts[:, None, None] + small).reshape(-1, small.shape[1])
        )
        start += samples.shape[0] * samples.shape[1]
    table = np.vstack([samples.reshape(-1, samples.shape[2]) for samples, *_ in blocks])
    ends = np.cumsum([2] + [int(np.prod(field.ufl_shape)) for field in fields])
    xy, *columns = np.split(table, ends[:-1], axis=1)
    values = [c.reshape(len(table), *f.ufl_shape) for c, f in zip(columns, fields, strict=True)]
    return Surface(
        xy.real, {k: np.vstack(c) for k, c in cells.items()}, values, [o for *_, o in blocks]
    )


def _lattice(cell: Cell, n: int) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Regular points on a reference cell, and the small cells between them."""
    points = basix.create_lattice(basix.CellType[cell.name], n, basix.LatticeType.equispaced, True)
    index = np.full((n + 1, n + 1), -1)
    index[tuple(np.rint(n * points).astype(int).T)] = np.arange(len(points))
    small = np.stack(
        [index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], axis=-1
    ).reshape(-1, 4)
    if cell is TRIANGLE:
        small = small[:, [[0, 1, 3], [1, 2, 3]]].reshape(-1, 3)
    return points, small[(small >= 0).all(axis=1)]
