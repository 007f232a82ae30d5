"""The scalar element's polynomials. `c/zienkiewicz.h` does the same inside kernels.

Arrays of DoFs and of coefficients end in the axes (cells, functions).
"""

from importlib import import_module

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.shapes import curved, least_norm
from basix_quad_elements.shapes.cells import PAPERS_ORDER, Frames, cross, turn_right
from basix_quad_elements.shapes.functionals import rises_from_means
from basix_quad_elements.shapes.geometry import CurvedFrames

Array = NDArray[np.inexact]


def polynomials(order: int, frames: Frames, jets: Array, edges: Array, _: Array) -> list[Array]:
    """The functions with given DoFs at the vertices and on the edges."""
    count = max(order - 3, 0)
    ends = jets[frames.cell.edges, 0]
    along = np.tensordot(rises_from_means(count), np.hstack([ends, edges[:, :count]]), (1, 1))
    return [from_slopes(order, frames, jets, along.swapaxes(0, 1), edges[:, count:])]


def from_slopes(order: int, frames: Frames, jets: Array, along: Array, across: Array) -> Array:
    """The functions with given vertex jets and given moments of their slopes on each edge.

    Args:
        order: The degree k.
        frames: The cells.
        jets: The value and physical gradient at each vertex, (vertices, 3, ...).
        along: ∫ ∂w/∂t P ds for the Legendre polynomials up to degree k − 3, (edges, moments, ...).
        across: ∫ ∂w/∂n P ds likewise. On curved cells both may go on to the values of their ties,
            which are otherwise zero.
    """
    matrix = frames.matrix.transpose(1, 2, 0)[..., None]
    data = [row for w, w_x, w_y in jets for row in (w, *(matrix[0] * w_x + matrix[1] * w_y))]
    if isinstance(frames, CurvedFrames):
        slopes = np.hstack([padded(along, order)[:, 1:], padded(across, order - 1)])
        sides = np.stack([*data, *np.concatenate(list(slopes))], axis=1)
        return (curved.response(order, frames) @ sides).transpose(1, 0, 2)
    if order == PAPERS_ORDER:
        metric = (frames.inverse @ frames.inverse.transpose(0, 2, 1)).reshape(-1, 4).T[[0, 1, 3]]
        formulas = import_module(f"{__package__}.generated.{frames.cell.name}")
        return np.array(formulas.coefficients(*frames.shape.T[..., None], *metric[..., None], data))

    for e, (a, b) in enumerate(frames.cell.edges):
        # The intermediate cell's normal leans towards the tangent in the physical one.
        tangent = frames.offsets[:, b] - frames.offsets[:, a]
        normal = frames.matrix @ turn_right(frames.corners[:, b] - frames.corners[:, a])[..., None]
        square = (tangent**2).sum(axis=1)
        lean = (normal[..., 0] * tangent).sum(axis=1) / square
        height = cross(normal[..., 0], tangent) / square
        data += [*along[e, 1:], *(lean[:, None] * along[e] + height[:, None] * across[e])]
    response = least_norm.response(frames.cell, order, frames.shape)
    return (response @ np.stack(data, axis=1)).transpose(1, 0, 2)


def padded(moments: Array, count: int) -> Array:
    """Fill each edge's moments up with zeros."""
    return np.pad(moments, [(0, 0), (0, count - moments.shape[1]), (0, 0), (0, 0)])
