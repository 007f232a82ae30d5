"""Whether a checkpoint's tables make a mesh. DOLFINx takes that on trust, and crashes if not.

Only the topology is judged. A tangled mesh can be saved, and is refused where it is used.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.io.checkpoints.archive import Archive
from basix_quad_elements.io.checkpoints.header import typed
from basix_quad_elements.io.checkpoints.meshes import stored_cells
from basix_quad_elements.mesh.building import Cells
from basix_quad_elements.mesh.exchange import find, pair_keys
from basix_quad_elements.mesh.formats.topology import Topology, first_equal_row
from basix_quad_elements.mesh.parts import HALVES
from basix_quad_elements.mesh.refinement.patterns import CLOSURES, closure_ways
from basix_quad_elements.shapes.cells import CELLS
from basix_quad_elements.shapes.geometry import GEOMETRY_DEGREES, STRAIGHT_ULPS, CoordinateElement

type Table = NDArray[np.int64]
_VARIANTS = ("equispaced", "gll_warped", "gll_isaac", "gll_centroid")


def check_stored_mesh(archive: Archive) -> NDArray[np.uint64]:
    """Raise unless a whole archive's tables fit together. Returns its edges' sorted keys."""
    points, cells = archive.checked("points", np.floating, None, 2), stored_cells(archive)
    if points.dtype not in (np.float32, np.float64):
        raise ValueError(f"points has the wrong shape or type: {points.dtype}")
    _require_finite("points", points)
    if not cells:
        raise ValueError("it has no mesh")
    for name in cells:
        rows = archive.indices(f"cells/{name}", range(len(points)), None, CELLS[name].num_vertices)
        _check_cells(f"cells/{name}", rows)
    edges = _manifold_edges(cells, len(points))
    if archive.version > 1:
        _check_nodes(archive, cells)
    if any(name.startswith("leaves/") for name in archive.arrays):
        _check_leaves(archive, cells)
    if any(name.startswith("curves/") for name in archive.arrays):
        _check_curves(archive, edges)
    return edges


def require_edges(name: str, rows: Table, edges: NDArray[np.uint64]) -> None:
    """Raise unless pairs of vertices are among the edges that `check_stored_mesh` gave."""
    _refuse_rows(name, find(edges, pair_keys(rows)) < 0, "is not an edge of the mesh")


def _refuse_rows(name: str, is_wrong: NDArray[np.bool_], fault: str) -> None:
    if is_wrong.any():
        raise ValueError(f"row {is_wrong.argmax()} of {name} {fault}")


def _require_finite(name: str, rows: NDArray[np.floating]) -> None:
    _refuse_rows(name, ~np.isfinite(rows).all(axis=1), "is not finite")


def _repeats(rows: Table) -> NDArray[np.bool_]:
    """Which rows equal an earlier one."""
    return first_equal_row(rows) != np.arange(len(rows))


def _check_cells(name: str, rows: Table) -> None:
    if not len(rows):
        raise ValueError(f"{name} is empty")
    vertices = np.sort(rows, axis=1)
    _refuse_rows(name, (vertices[:, 1:] == vertices[:, :-1]).any(axis=1), "repeats a vertex")


def _padded(blocks: Iterable[Table]) -> Table:
    """Cells of both types in one table of four columns."""
    return np.vstack([np.pad(b, [(0, 0), (0, 4 - b.shape[1])], constant_values=-1) for b in blocks])


def _manifold_edges(cells: Cells, num_points: int) -> NDArray[np.uint64]:
    """The edges, each of which must lie in one cell, or in two that share no other."""
    corners = _padded(rows[:, CELLS[name].cycle] for name, rows in cells.items())
    topology = Topology(corners, num_points)
    is_repeat = topology.original != np.arange(len(corners))
    for name in cells:
        is_of_type = (corners[:, 3] < 0) == (name == "triangle")
        _refuse_rows(f"cells/{name}", is_repeat[is_of_type], "repeats an earlier cell")
    if (crowded := topology.edge_cells[topology.cells_per_edge > 2]).size:
        raise ValueError(f"cell {crowded[0, 1]} has an edge that more than two cells share")
    pairs = np.sort(pair_keys(topology.edge_cells[topology.cells_per_edge == 2]))
    if (twice := pairs[1:][pairs[1:] == pairs[:-1]]).size:
        first, second = divmod(int(twice[0]), 2**32)
        raise ValueError(f"cells {first} and {second} share more than one edge")
    if len(cells) > 1:
        # DOLFINx is given the halves of a mixed mesh's quadrilaterals.
        diagonals = np.sort(cells["quadrilateral"][:, 1:3], axis=1)
        taken = _repeats(diagonals) | np.isin(pair_keys(diagonals), topology.edge_keys)
        _refuse_rows("cells/quadrilateral", taken, "overlaps another cell along its diagonal")
    return topology.edge_keys


def _check_nodes(archive: Archive, cells: Cells) -> None:
    """The geometry must be of a known kind, and cells must agree on the nodes that they share."""
    entry, points = typed(archive.header, "geometry", dict), archive.arrays["points"]
    degree, variant = typed(entry, "degree", int), typed(entry, "variant", str)
    if degree not in GEOMETRY_DEGREES[1:] or variant not in _VARIANTS:
        raise ValueError(f"its geometry has the degree {degree} and the variant {variant!r:.40}")
    element = CoordinateElement(
        CELLS["triangle" if "triangle" in cells else "quadrilateral"], degree
    )
    num_corners = element.cell.num_vertices
    ends, on_edges, width = [], [], element.num_nodes - num_corners
    for name, rows in cells.items():
        pieces = rows[:, HALVES] if rows.shape[1] > num_corners else rows[:, None]
        shape = len(rows), pieces.shape[1] * width, 2
        nodes = archive.checked(f"nodes/{name}", points.dtype.type, *shape)
        _require_finite(f"nodes/{name}", nodes.reshape(len(rows), -1))
        ends.append(pieces[..., element.cell.edges].reshape(-1, 2))
        on_edges.append(nodes.reshape(-1, width, 2)[:, element.edge_nodes - num_corners])

    edges, x = np.vstack(ends), np.vstack(on_edges).reshape(-1, degree - 1, 2)
    x = np.where((edges[:, 0] < edges[:, 1])[:, None, None], x, x[:, ::-1])
    gaps = abs(x / 2 - x[first_equal_row(np.sort(edges, axis=1))] / 2).max(axis=(1, 2))
    apart = gaps > STRAIGHT_ULPS * np.finfo(points.dtype).eps * abs(points[edges]).max(axis=(1, 2))
    if apart.any():
        start, end = edges[apart.argmax()]
        raise ValueError(f"two cells have different nodes on the edge from {start} to {end}")


def _check_leaves(archive: Archive, cells: Cells) -> None:
    """Each leaf, closed as refinement closes it, must give exactly the cells that name it."""
    name, num_cells = "leaves/nodes", sum(map(len, cells.values()))
    nodes = archive.indices(name, range(-1, len(archive.arrays["points"])), None, 8)
    of_cells = archive.indices("leaves/of_cells", range(len(nodes)), num_cells)
    _refuse_rows(name, (nodes[:, :3] < 0).any(axis=1), "lacks a corner")
    sizes = np.bincount(of_cells, minlength=len(nodes))
    _refuse_rows(name, sizes == 0, "has no cells")
    leaves, pieces = CLOSURES.apply(closure_ways(nodes), nodes)
    fault = "does not match the cells that leaves/of_cells puts in it"
    _refuse_rows(name, np.bincount(leaves, minlength=len(nodes)) != sizes, fault)
    expected, found = _by_leaf(leaves, pieces), _by_leaf(of_cells, _padded(cells.values()))
    differs = np.zeros(len(nodes), dtype=bool)
    differs[found[(expected != found).any(axis=1), 0]] = True
    _refuse_rows(name, differs, fault)


def _by_leaf(leaves: NDArray[np.integer], cells: Table) -> Table:
    """Sorted rows of a leaf and one of its cells, whichever corner that starts at."""
    vertices = np.sort(cells, axis=1)
    # Four vertices make three quadrilaterals, which differ in the one opposite to the lowest.
    opposite = cells[np.arange(len(cells)), 3 - cells.argmin(axis=1)]
    rows = np.column_stack([leaves, vertices, np.where(cells[:, 3] < 0, -1, opposite)])
    return rows[np.lexsort(rows.T[::-1])]


def _check_curves(archive: Archive, edges: NDArray[np.uint64]) -> None:
    rows = archive.indices("curves/edges", range(len(archive.arrays["points"])), None, 2)
    require_edges("curves/edges", rows, edges)
    _refuse_rows("curves/edges", _repeats(np.sort(rows, axis=1)), "repeats an earlier edge")
    for name in ("curves/middles", "curves/bends"):
        _require_finite(name, archive.checked(name, np.float64, len(rows), 2))
