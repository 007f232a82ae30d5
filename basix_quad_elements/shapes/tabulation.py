"""Shape functions and their physical derivatives, in NumPy."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from basix_quad_elements.shapes.cells import CELLS, Frames
from basix_quad_elements.shapes.families import Family, family_named
from basix_quad_elements.shapes.polynomials import derivatives, evaluate
from basix_quad_elements.shapes.quality import require_convex


def tabulate(
    element: str,
    vertices: ArrayLike,
    points: ArrayLike,
    order: int = 0,
    *,
    degree: int | None = None,
) -> NDArray[np.float64]:
    """Tabulate an element's shape functions on many physical cells at once.

    Not collective.

    Args:
        element: ``"zienkiewicz"``, ``"brinkman"`` or ``"pressure"``.
        vertices: Shape (cells, 4, 2) or (cells, 3, 2), in Basix's order: a quadrilateral's
            vertices 0 and 3 are opposite. Leave the first axis out for a single cell.
        points: Physical points, (cells, points, 2), or (points, 2) for the same in every cell.
        order: The highest derivative.
        degree: The element's degree, by default its lowest.

    Returns:
        Shape (cells, derivatives, points, dofs, components), without the first axis for a single
        cell. Derivatives are physical, and ordered as in Basix: value, x, y, xx, xy, yy, ...

    Raises:
        ValueError: The element or degree is unknown, the order is negative, an array has the wrong
            shape, or a cell is not convex.

    Example:
        At vertex 0, only the shape function for the value there is not zero.

        >>> vertices = [[0, 0], [2, 0], [0, 1], [1.5, 1.2]]
        >>> table = bqe.tabulate("zienkiewicz", vertices, [[0, 0]], order=1)
        >>> table.shape
        (3, 1, 12, 1)
        >>> np.allclose(table[0, 0, :, 0], np.eye(12)[0])
        True
    """
    family = family_named(element, degree)
    if order < 0:
        raise ValueError(f"the derivative order must not be negative, got {order}")
    vertices, points = np.asarray(vertices, dtype=np.float64), np.asarray(points, dtype=np.float64)
    if vertices.ndim == 2:
        return tabulate(element, vertices[None], points, order, degree=degree)[0]
    cell = {(c.num_vertices, 2): c for c in CELLS.values()}.get(vertices.shape[1:])
    if cell is None:
        raise ValueError(f"vertices must have shape (cells, 4 or 3, 2), got {vertices.shape}")
    if (
        points.ndim < 2
        or points.shape[-1] != 2
        or points.shape[:-2] not in [(), vertices.shape[:1]]
    ):
        raise ValueError(
            f"points must have shape (cells, points, 2) or (points, 2), got {points.shape}"
        )
    require_convex(cell, vertices, np.arange(len(vertices)))

    dim = family.dim(cell)
    identity = np.broadcast_to(np.eye(dim)[:, None], (dim, len(vertices), dim))
    return np.asarray(jets(family, Frames(cell, vertices), identity, points, order), np.float64)


def jets(
    family: Family,
    frames: Frames,
    dofs: NDArray[np.inexact],
    points: NDArray[np.floating],
    order: int,
) -> NDArray[np.inexact]:
    """Evaluate the functions with given DoFs, (dofs, cells, functions), at physical points.

    Returns:
        Shape (cells, derivatives, points, functions, components).
    """
    intermediate = frames.to_intermediate(points)
    components = [
        np.stack([evaluate(d, intermediate) for d in derivatives(p, frames.inverse, order)], axis=1)
        for p in family.polynomials(frames, dofs)
    ]
    return np.stack(components, axis=-1)
