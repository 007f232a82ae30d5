"""The two elements, as maps from a cell's degrees of freedom to polynomials.

`c/zienkiewicz.h` and `c/brinkman.h` do the same inside kernels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.shapes.cells import Cell, Frames, cross, signed_areas
from basix_quad_elements.shapes.polynomials import differentiate

Polynomials = Callable[[Frames, NDArray[np.inexact]], list[NDArray[np.inexact]]]


@dataclass(frozen=True)
class Family:
    """A physically defined element, on every cell type.

    Attributes:
        name: Also the name of its header in `c`, which defines `bqe_<name>`.
        value_shape: The shape of its values.
        vertex_dofs: The names of the DoFs at each vertex. These come first, vertex by vertex.
        edge_dofs: The names of the DoFs on each edge.
        degree_drop: How much lower its degree is than the cell's `degree`.
        polynomials: Maps DoFs, (dofs, cells, functions), to the monomial coefficients of each
            component in intermediate coordinates, (monomials, cells, functions).
    """

    name: str
    value_shape: tuple[int, ...]
    vertex_dofs: tuple[str, ...]
    edge_dofs: tuple[str, ...]
    degree_drop: int
    polynomials: Polynomials

    @property
    def value_size(self) -> int:
        """The number of components."""
        return int(np.prod(self.value_shape))

    def dim(self, cell: Cell) -> int:
        """The number of DoFs of one cell."""
        return cell.num_vertices * (len(self.vertex_dofs) + len(self.edge_dofs))


def _zienkiewicz(frames: Frames, dofs: NDArray[np.inexact]) -> list[NDArray[np.inexact]]:
    matrix = frames.matrix.transpose(1, 2, 0)[..., None]
    intermediate = []
    for w, w_x, w_y in zip(dofs[0::3], dofs[1::3], dofs[2::3], strict=True):
        intermediate += [w, *(matrix[0] * w_x + matrix[1] * w_y)]
    metric = (frames.inverse @ frames.inverse.transpose(0, 2, 1)).reshape(-1, 4).T[[0, 1, 3]]
    formulas = import_module(f"{__package__}.generated.{frames.cell.name}")
    shape = frames.shape.T[..., None]
    return [np.array(formulas.coefficients(*shape, *metric[..., None], intermediate))]


def _brinkman(frames: Frames, dofs: NDArray[np.inexact]) -> list[NDArray[np.inexact]]:
    """Split the velocity into curl w + rate × (offset from the centre), and solve for w."""
    cell, offsets = frames.cell, frames.offsets
    u_x, u_y = dofs[: 2 * cell.num_vertices : 2], dofs[1 : 2 * cell.num_vertices : 2]
    flux = dofs[2 * cell.num_vertices :]
    rate = np.tensordot(cell.edge_sense, flux, 1) / (2 * signed_areas(cell, offsets))[:, None]

    # The flux of curl w through an edge is the rise of w along it.
    w = {cell.cycle[0]: np.zeros_like(rate)}
    for a, b in zip(cell.cycle, cell.cycle[1:], strict=False):
        e = cell.edges.index((min(a, b), max(a, b)))
        swept = cross(offsets[:, a], offsets[:, b])[:, None]
        w[b] = w[a] + cell.edge_sense[e] * flux[e] - rate * swept
    stream_dofs = []
    for v in range(cell.num_vertices):
        stream_dofs += [w[v], rate * offsets[:, v, 1:] - u_y[v], u_x[v] - rate * offsets[:, v, :1]]
    (stream,) = _zienkiewicz(frames, np.array(stream_dofs))

    velocity = [
        differentiate(stream, frames.inverse[:, :, 1]),
        differentiate(stream, -frames.inverse[:, :, 0]),
    ]
    for k, component in enumerate(velocity):
        component[1:3] += frames.matrix[:, k].T[..., None] * rate
    return velocity


ZIENKIEWICZ = Family("zienkiewicz", (), ("value", "dx", "dy"), (), 0, _zienkiewicz)
BRINKMAN = Family("brinkman", (2,), ("x", "y"), ("flux",), 1, _brinkman)
FAMILIES = {family.name: family for family in (ZIENKIEWICZ, BRINKMAN)}
