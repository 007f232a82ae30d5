"""Sample fields on a finer copy of the mesh, whose cells are those of a picture or a VTK file."""

from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import basix
import numpy as np
import ufl
from basix.ufl import _ElementBase
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients
from ufl.core.expr import Expr

from basix_quad_elements.elements import family_of
from basix_quad_elements.fem.evaluation.user_data import flattened, sample
from basix_quad_elements.io.fields import mesh_of_fields
from basix_quad_elements.mesh.checks import check_mesh
from basix_quad_elements.mesh.exchange import pair_keys
from basix_quad_elements.mesh.parts import global_vertices, parts
from basix_quad_elements.mesh.point_location import geometry_basis
from basix_quad_elements.parallel import add_at
from basix_quad_elements.rows import joined
from basix_quad_elements.shapes.cells import CELLS, TRIANGLE, Cell, signed_areas

#: This bounds the samples of a quadrilateral at 17² = 289.
MAX_SUBDIVISIONS = 16
#: The default subdivisions of a quadratic on a coarse mesh, and how many each further degree adds.
_PER_DEGREE = 4
#: On finer meshes they fall, down to two, so as to give no more small cells than this.
_ENOUGH_CELLS = 2e5


class Surface(NamedTuple):
    """The samples of the whole mesh.

    Attributes:
        points: Their positions, (n, 2).
        cells: The small cells, with their corners counterclockwise, by number of corners.
        values: Each field at the points, (n, *shape).
        labels: A number for each point, which the samples of one place in several cells share.
    """

    points: NDArray[np.float64]
    cells: dict[int, NDArray[np.int64]]
    values: list[NDArray[np.inexact]]
    labels: NDArray[np.int64]

    def merged(self) -> "Surface":
        """The same surface with one point at each place, which has the mean of the values there."""
        labels, first, new, counts = np.unique(
            self.labels, return_index=True, return_inverse=True, return_counts=True
        )
        means = [(add_at(len(labels), new, v).T / counts).T.astype(v.dtype) for v in self.values]
        cells = {corners: new[rows] for corners, rows in self.cells.items()}
        return Surface(self.points[first], cells, means, labels)


class _Block(NamedTuple):
    """Some cells of one type: their global vertices, which of them go clockwise, their samples."""

    vertices: NDArray[np.int64]
    clockwise: NDArray[np.bool_]
    samples: NDArray[np.inexact]


def sample_surface(fields: Sequence[Expr], subdivisions: int | None) -> Surface | None:
    """Gather samples on rank 0, each cell with points of its own. Collective."""
    mesh = mesh_of_fields(fields)
    check_mesh(mesh.ufl_domain())
    n = _default_subdivisions(mesh, fields) if subdivisions is None else subdivisions
    if not isinstance(n, Integral) or not 1 <= n <= MAX_SUBDIVISIONS:
        raise ValueError(f"subdivisions must be between 1 and {MAX_SUBDIVISIONS}, got {n!r}")
    if len({u.dtype for u in _functions(fields)}) > 1:
        raise TypeError(
            "the fields mix real and complex functions; write each kind to its own file"
        )

    x = ufl.SpatialCoordinate(mesh)
    flat = ufl.as_vector([entry for field in (x, *fields) for entry in flattened(field)])
    blocks = {}
    for part in parts(mesh):
        owned = np.arange(part.num_owned)
        mine = _Block(
            global_vertices(mesh)[part.vertices()[owned]],
            signed_areas(part.cell, part.coordinates(owned)) < 0,
            sample(flat, part, owned, _lattice(part.cell, n)[0]),
        )
        if shares := mesh.comm.gather(mine):
            blocks[part.cell.name] = joined(shares)
    if not blocks:
        return None

    table = np.vstack([b.samples.reshape(-1, flat.ufl_shape[0]) for b in blocks.values()])
    ends = np.cumsum([2] + [int(np.prod(field.ufl_shape)) for field in fields])
    xy, *columns = np.split(table, ends[:-1], axis=1)
    values = [c.reshape(len(table), *f.ufl_shape) for c, f in zip(columns, fields, strict=True)]
    return Surface(xy.real, _small_cells(blocks, n), values, _labels(blocks, n))


def _functions(fields: Sequence[Expr]) -> list[fem.Function]:
    return [u for field in fields for u in extract_coefficients(field)]


def _default_subdivisions(mesh: Mesh, fields: Sequence[Expr]) -> int:
    degree = max([2, *(_degree(u.ufl_element()) for u in _functions(fields))])
    most = min(_PER_DEGREE * (degree - 1), MAX_SUBDIVISIONS)
    return int(np.clip(np.sqrt(_ENOUGH_CELLS / mesh.topology.index_map(2).size_global), 2, most))


def _degree(element: _ElementBase) -> int:
    """An element's degree. A velocity or a pressure counts as its sequence's scalar element."""
    if element.sub_elements:
        return max(map(_degree, element.sub_elements))
    family = family_of(element)
    return family.order if family else element.degree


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


def _small_cells(blocks: dict[str, _Block], n: int) -> dict[int, NDArray[np.int64]]:
    """All go the same way round, since ParaView takes a flipped cell for a crease."""
    cells, start = {}, 0
    for name, block in blocks.items():
        points, small = _lattice(CELLS[name], n)
        firsts = start + len(points) * np.arange(len(block.vertices))
        turned = np.where(block.clockwise[:, None, None], small[:, ::-1], small)
        cells[small.shape[1]] = (firsts[:, None, None] + turned).reshape(-1, small.shape[1])
        start += len(points) * len(block.vertices)
    return cells


def _labels(blocks: dict[str, _Block], n: int) -> NDArray[np.int64]:
    """Number the places by the mesh's topology, so that the two sides of a slit stay apart.

    Vertices come first, then n places for each edge, and then the insides of cells.
    """
    ends = {name: block.vertices[:, CELLS[name].edges] for name, block in blocks.items()}
    edge_keys = np.unique(np.concatenate([pair_keys(e).ravel() for e in ends.values()]))
    num_vertices = 1 + max(block.vertices.max(initial=0) for block in blocks.values())
    tables, start = [], num_vertices + n * len(edge_keys)
    for name, block in blocks.items():
        cell = CELLS[name]
        weights = geometry_basis(cell, _lattice(cell, n)[0])[0]
        labels = start + np.arange(len(block.vertices) * len(weights)).reshape(-1, len(weights))
        firsts = num_vertices + n * np.searchsorted(edge_keys, pair_keys(ends[name]))
        for e, (a, b) in enumerate(cell.edges):
            on_edge = np.isclose(weights[:, a] + weights[:, b], 1)
            steps = np.rint(n * weights[on_edge, b]).astype(np.int64)
            rising = block.vertices[:, [a]] < block.vertices[:, [b]]
            labels[:, on_edge] = firsts[:, [e]] + np.where(rising, steps, n - steps)
        labels[:, weights.argmax(axis=0)] = block.vertices
        tables.append(labels.ravel())
        start += labels.size
    return np.concatenate(tables)
