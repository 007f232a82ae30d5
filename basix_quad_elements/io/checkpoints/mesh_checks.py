"""Whether a checkpoint's tables make a mesh. DOLFINx takes that on trust, and crashes if not.

Only the topology is judged. A tangled mesh can be saved, and is refused where it is used.
"""

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.io.checkpoints.archive import Archive
from basix_quad_elements.io.checkpoints.meshes import stored_cells
from basix_quad_elements.mesh.building import Cells
from basix_quad_elements.mesh.exchange import pair_keys
from basix_quad_elements.mesh.refinement.patterns import CLOSURES, closure_ways
from basix_quad_elements.shapes.cells import CELLS

type Table = NDArray[np.int64]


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
    edges = _manifold_edges(cells)
    if any(name.startswith("leaves/") for name in archive.arrays):
        _check_leaves(archive, cells)
    if any(name.startswith("curves/") for name in archive.arrays):
        _check_curves(archive, edges)
    return edges


def require_edges(name: str, rows: Table, edges: NDArray[np.uint64]) -> None:
    """Raise unless pairs of vertices are among the edges that `check_stored_mesh` gave."""
    keys = pair_keys(rows)
    found = edges[np.searchsorted(edges, keys).clip(max=len(edges) - 1)]
    _refuse_rows(name, found != keys, "is not an edge of the mesh")


def _refuse_rows(name: str, is_wrong: NDArray[np.bool_], fault: str) -> None:
    if is_wrong.any():
        raise ValueError(f"row {is_wrong.argmax()} of {name} {fault}")


def _require_finite(name: str, rows: NDArray[np.floating]) -> None:
    _refuse_rows(name, ~np.isfinite(rows).all(axis=1), "is not finite")


def _repeats(rows: Table) -> NDArray[np.bool_]:
    """Which rows equal an earlier one."""
    order, repeats = np.lexsort(rows.T), np.zeros(len(rows), dtype=bool)
    repeats[order[1:]] = (rows[order[1:]] == rows[order[:-1]]).all(axis=1)
    return repeats


def _check_cells(name: str, rows: Table) -> None:
    if not len(rows):
        raise ValueError(f"{name} is empty")
    vertices = np.sort(rows, axis=1)
    _refuse_rows(name, (vertices[:, 1:] == vertices[:, :-1]).any(axis=1), "repeats a vertex")
    _refuse_rows(name, _repeats(vertices), "repeats an earlier cell")


def _manifold_edges(cells: Cells) -> NDArray[np.uint64]:
    """The edges, each of which must lie in one cell, or in two that share no other."""
    blocks = [pair_keys(rows[:, CELLS[name].edges]) for name, rows in cells.items()]
    keys = np.concatenate([block.ravel() for block in blocks])
    widths = np.concatenate([np.full(len(block), block.shape[1]) for block in blocks])
    order = np.argsort(keys)
    keys, owners = keys[order], np.repeat(np.arange(len(widths)), widths)[order]
    if (crowded := owners[2:][keys[2:] == keys[:-2]]).size:
        raise ValueError(f"cell {crowded[0]} has an edge that more than two cells share")
    is_shared = keys[1:] == keys[:-1]
    pairs = np.sort(pair_keys(np.column_stack([owners[:-1][is_shared], owners[1:][is_shared]])))
    if (twice := pairs[1:][pairs[1:] == pairs[:-1]]).size:
        first, second = divmod(int(twice[0]), 2**32)
        raise ValueError(f"cells {first} and {second} share more than one edge")
    edges = keys[np.append(True, ~is_shared)]
    if len(cells) > 1:
        # DOLFINx is given the halves of a mixed mesh's quadrilaterals.
        diagonals = np.sort(cells["quadrilateral"][:, 1:3], axis=1)
        taken = _repeats(diagonals) | np.isin(pair_keys(diagonals), edges)
        _refuse_rows("cells/quadrilateral", taken, "overlaps another cell along its diagonal")
    return edges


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
    padded = [
        np.pad(rows, [(0, 0), (0, 4 - rows.shape[1])], constant_values=-1)
        for rows in cells.values()
    ]
    expected, found = _by_leaf(leaves, pieces), _by_leaf(of_cells, np.vstack(padded))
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
