"""What `problem.reactions` returns."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from basix_quad_elements.mesh.arguments import as_points
from basix_quad_elements.reactions.edge_reactions import EdgeReactions
from basix_quad_elements.reactions.resultants import Forces
from basix_quad_elements.rows import joined
from basix_quad_elements.shapes.functionals import Quantity

#: Points, and the force at each.
type Concentrated = tuple[NDArray[np.float64], NDArray[np.inexact]]


class Reactions:
    """What some conditions exert on a plate or a fluid. Made by `problem.reactions`.

    Forces count as loads do, so the two cancel. Every rank has all of the results, nothing here
    communicates, and later solves change none of it.

    Attributes:
        total: The force: a number on a plate, and a vector on a fluid.
    """

    def __init__(
        self,
        forces: Forces,
        supports: Sequence[Concentrated],
        edges: EdgeReactions | None,
        has_dirichlet: bool,
    ) -> None:
        self._forces, self._supports, self._edges = forces, supports, edges
        self._has_dirichlet, self._is_vector = has_dirichlet, forces.work.shape[1] == 2
        self.total: Any = forces.total() if self._is_vector else forces.total()[0]

    def __repr__(self) -> str:
        """Show the total."""
        return f"Reactions(total={self.total.tolist()})"

    def moment(self, about: ArrayLike = (0.0, 0.0)) -> Any:
        """The moment about a point (a, b).

        On a plate it is the vector Σ F (x − a, y − b), plus the couples of clamped edges. On a
        fluid it is the anticlockwise torque.
        """
        centre = as_points(about)
        if len(centre) != 1:
            raise ValueError(f"moment takes one point, got {len(centre)}")
        moments = self._forces.first_moments(centre[0])
        return moments[1, 0] - moments[0, 1] if self._is_vector else moments[0]

    @property
    def points(self) -> NDArray[np.float64]:
        """A plate's point supports as they were given, then its lines' corners and ends, (n, 2)."""
        return self._concentrated[0]

    @property
    def forces(self) -> NDArray[np.inexact]:
        """The concentrated force at each of `points`. With `distribution`, they make `total`."""
        return self._concentrated[1]

    @cached_property
    def _concentrated(self) -> Concentrated:
        self._require_ours("concentrated forces")
        found = [(np.zeros((0, 2)), np.zeros((0, *np.shape(self.total)))), *self._supports]
        if self._edges and not self._is_vector:
            found.append(self._edges.corners())
        return joined(found)

    def distribution(self, points: ArrayLike) -> Any:
        """The force per length at one point of the facets, or at an array of them.

        It is a plate's edge reaction, a number, or the traction on a fluid, a vector.
        """
        if self._is_vector:
            return self._at(points, Quantity.NORMAL) + self._at(points, Quantity.TANGENTIAL)
        return self._at(points, Quantity.VALUE)

    def couple(self, points: ArrayLike) -> Any:
        """The moment per length that holds a plate's slope, at some points of the facets.

        It is the vector that works on the gradient. On an edge with the outward normal n it is
        −M_nn n, with M the bending moments.
        """
        if self._is_vector:
            raise ValueError("a wall exerts no couples on a fluid; use distribution or moment")
        return self._at(points, Quantity.NORMAL)

    def _at(self, points: ArrayLike, quantity: Quantity) -> Any:
        self._require_ours("a distribution")
        if self._edges is None:
            raise ValueError(
                "this condition holds no facets of its own, so it has no distribution; use total, "
                "moment, or points and forces"
            )
        values = self._edges.at(as_points(points), quantity)
        return values.reshape(np.shape(points)[:-1] + values.shape[1:])[()]

    def _require_ours(self, wanted: str) -> None:
        if self._has_dirichlet:
            raise ValueError(
                f"an ordinary DirichletBC knows no facets, so it has only a total and a moment; "
                f"for {wanted}, use bqe.clamped, bqe.velocity and their like"
            )
