"""A user's scalar coefficient, checked and sampled."""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.fem.sampling import as_field, geometry_basis
from basix_quad_elements.parallel import shared_errors
from basix_quad_elements.recovery.patches.projection import Rule, sample_at

#: Edges are sampled this share of the way to the cell's centre, since an expression such as
#: `conditional(x[0] < a, ...)` takes one value on both sides of the edge itself.
_INSET = 1e-3


class Material:
    """A coefficient on each part's owned cells. Collective.

    Args:
        name: What errors call it.
        data: A number, a `Constant`, a function, a UFL expression or a callable.
        rules: Where to sample it.
        requirement: The values that it may take, in words.
        accepts: Tests the real parts of values for that.

    Attributes:
        inside: Its values at the rules' points, (cells, points).
        at_edges: Those just inside the middle of each edge, (cells, edges).
        is_zero: Whether it vanishes on all ranks.
    """

    def __init__(
        self,
        name: str,
        data: Any,
        rules: list[Rule],
        requirement: str,
        accepts: Callable[[NDArray[np.float64]], NDArray[np.bool_]],
    ) -> None:
        mesh = rules[0].part.mesh
        try:
            field = as_field(data, mesh)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}: {error}") from None

        self.inside, self.at_edges = [], []
        for rule in rules:
            points = np.vstack([rule.points, _beside_edges(rule)])
            values = sample_at(field, rule.part, points)
            with shared_errors(mesh.comm):
                if values.shape[2] != 1:
                    raise ValueError(f"{name} must be a scalar, not {values.shape[2]} numbers")
                bad = np.argwhere(~(np.isfinite(values) & accepts(values.real)))
                for cell, point, _ in bad[:1]:
                    hats = geometry_basis(rule.part.cell, points[[point]])[0, 0]
                    x, y = hats @ rule.part.coordinates([cell])[0]
                    raise ValueError(
                        f"{name} must be finite and {requirement}, but is "
                        f"{values[cell, point, 0]:.6g} at ({x:.6g}, {y:.6g})"
                    )
            self.inside.append(values[:, : len(rule.points), 0])
            self.at_edges.append(values[:, len(rule.points) :, 0])
        self.is_zero = not mesh.comm.allreduce(sum(int(part.any()) for part in self.inside))

    def logarithms(self, shift: float = 0.0) -> list[NDArray[np.float64]]:
        """Those of the values beside the edges, plus a shift. Their jumps have no units."""
        return [np.log(abs(side + shift) + np.finfo(float).tiny) for side in self.at_edges]


def _beside_edges(rule: Rule) -> NDArray[np.float64]:
    vertices = np.asarray(basix.geometry(basix.CellType[rule.part.cell.name]), dtype=np.float64)
    middles = vertices[np.array(rule.part.cell.edges)].mean(axis=1)
    return middles + _INSET * (vertices.mean(axis=0) - middles)
