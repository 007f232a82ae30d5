"""A user's scalar coefficient, checked and sampled."""

from collections.abc import Callable

import basix
import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray

from basix_quad_elements.fem.evaluation.user_data import as_field
from basix_quad_elements.parallel import anywhere, shared_errors
from basix_quad_elements.recovery.quadrature import CellPoints, Rule
from basix_quad_elements.shapes.cells import Cell

#: A number, a `Constant`, a function, a UFL expression or a callable of x.
type Scalar = complex | ufl.core.expr.Expr | Callable[[NDArray[np.float64]], ArrayLike]

#: Edges are sampled this share of the way to the cell's centre, since an expression such as
#: `conditional(x[0] < a, ...)` takes one value on both sides of the edge itself. That is clear of
#: single precision's round-off, on up to about 4,000 cells a side.
INSET = 1e-3
_REQUIREMENTS = {
    "positive": lambda values: values > 0,
    "not negative": lambda values: values >= 0,
    "between -1 and 1": lambda values: abs(values) < 1,
}


class Coefficient:
    """A coefficient on each part's owned cells. Collective.

    Args:
        name: What errors call it.
        data: The user's argument.
        rules: Where to sample it.
        requirement: The values that it may take, as a key of `_REQUIREMENTS`.

    Attributes:
        inside: Its values at the rules' points, (cells, points).
        at_edges: Those just inside the middle of each edge, (cells, edges).
        is_zero: Whether it vanishes on all ranks.
    """

    def __init__(self, name: str, data: Scalar, rules: list[Rule], requirement: str) -> None:
        mesh, accepts = rules[0].points.part.mesh, _REQUIREMENTS[requirement]
        try:
            field = as_field(data, mesh)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}: {error}") from None

        self.inside, self.at_edges = [], []
        for inner, _ in rules:
            points = CellPoints(inner.part, np.vstack([inner.reference, _inset(inner.part.cell)]))
            values = points.sample(field)
            with shared_errors(mesh.comm):
                if values.shape[2] != 1:
                    raise ValueError(f"{name} must be a scalar, not {values.shape[2]} numbers")
                for cell, point, _ in np.argwhere(~(np.isfinite(values) & accepts(values.real))):
                    x, y = points.positions()[cell, point]
                    raise ValueError(
                        f"{name} must be finite and {requirement}, but is "
                        f"{values[cell, point, 0]:.6g} at ({x:.6g}, {y:.6g})"
                    )
            self.inside.append(values[:, : len(inner.reference), 0])
            self.at_edges.append(values[:, len(inner.reference) :, 0])
        self.is_zero = not anywhere(mesh.comm, any(part.any() for part in self.inside))

    def logarithms(self, shift: float = 0.0) -> list[NDArray[np.float64]]:
        """Those of the values beside the edges, plus a shift. Their jumps have no units."""
        return [np.log(abs(side + shift) + np.finfo(float).tiny) for side in self.at_edges]


def _inset(cell: Cell) -> NDArray[np.float64]:
    vertices = np.asarray(basix.geometry(basix.CellType[cell.name]), dtype=np.float64)
    middles = vertices[np.array(cell.edges)].mean(axis=1)
    return middles + INSET * (vertices.mean(axis=0) - middles)
