"""Cells and cell arrays as both kinds of VTK file list them."""

import numpy as np
from meshio._vtk_common import vtk_to_meshio_type
from numpy.typing import NDArray

from .errors import damaged
from .markers import add_marker_groups, find_markers
from .raw_mesh import Indices, RawMesh

EMPTY, VERTEX, POLY_VERTEX, LINE, POLY_LINE, STRIP, POLYGON, QUAD = 0, 1, 2, 3, 4, 6, 7, 9
#: The bit of `vtkGhostType` that blanks a cell, as in a grid with a hole.
_HIDDEN = 32


def from_vtk_cells(
    points: NDArray[np.floating],
    types: Indices,
    words: Indices,
    starts: Indices,
    sizes: Indices,
    arrays: dict[str, np.ndarray],
) -> RawMesh:
    """Make a mesh of cells whose nodes are runs of `words`, with arrays of one row for each."""
    if any(len(each) != len(types) for each in (starts, *arrays.values())):
        raise damaged("its lists of cells, of their types and of their data differ in length")
    if (sizes < 0).any() or sizes.sum() > len(words):
        raise damaged("its list of cells is shorter than it declares")
    if (types == STRIP).any():
        raise ValueError(
            "unsupported cell type 'triangle strip'; the file may well be valid: in VTK, "
            "apply vtkTriangleFilter, and save it again"
        )
    if "vtkGhostType" in arrays:
        types = np.where(arrays["vtkGhostType"].ravel().astype(int) & _HIDDEN, EMPTY, types)
    # A poly-vertex becomes its vertices, and a poly-line its lines.
    is_points, is_lines = types == POLY_VERTEX, types == POLY_LINE
    pieces = np.select([is_points, is_lines, types == EMPTY], [sizes, (sizes - 1).clip(0), 0], 1)
    cell = np.repeat(np.arange(len(types)), pieces)
    starts = starts[cell] + np.arange(len(cell)) - np.searchsorted(cell, cell)
    sizes = np.select([is_points, is_lines], [1, 2], sizes)[cell]
    types = np.select([is_points, is_lines], [VERTEX, LINE], types)[cell]

    raw = RawMesh(points)
    elements = raw.add_listed(
        words, starts, sizes, types, lambda code: vtk_to_meshio_type.get(code, f"VTK type {code}")
    )
    markers = find_markers(raw, elements, {name: array[cell] for name, array in arrays.items()})
    add_marker_groups(raw, markers)
    return raw
