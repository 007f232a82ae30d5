"""What `problem.reactions` returns."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from basix_quad_elements.mesh.arguments import as_points
from basix_quad_elements.reactions.edge_reactions import EdgeReactions
from basix_quad_elements.reactions.resultants import Forces
from basix_quad_elements.rows import joined
from basix_quad_elements.shapes.functionals import Quantity

#: Points, and the force at each.
type Concentrated = tuple[NDArray[np.float64], NDArray[np.inexact]]
#: A number or an array, as the field and the points that are asked for decide.
type Values = np.inexact | NDArray[np.inexact]


class Reactions:
    """What some conditions exert on a plate or a fluid. Made by `problem.reactions`.

    Forces count as loads do, so the two cancel. Every rank has all of the results, and later solves
    change none of them. Not collective.

    Attributes:
        total: The force: a number on a plate, and a vector on a fluid.

    Example:
        The root of a cantilever under a unit load.

        >>> from dolfinx.mesh import locate_entities_boundary
        >>> left = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
        >>> u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
        >>> a = ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))) * ufl.dx
        >>> L = ufl.inner(1.0, v) * ufl.dx
        >>> bc = bqe.clamped(W, left)
        >>> problem = bqe.LinearProblem(a, L, [bc])
        >>> _ = problem.solve()
        >>> print(f"{problem.reactions(bc).total:.6f}")
        -1.000000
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
        self.total: Values = forces.work[:, slice(None) if self._is_vector else 0, 0].sum(axis=0)

    def __repr__(self) -> str:
        """Show the total."""
        return f"Reactions(total={self.total.tolist()})"

    def moment(self, about: ArrayLike = (0.0, 0.0)) -> Values:
        """The moment about a point. Not collective.

        Args:
            about: The point (a, b).

        Returns:
            On a plate, the vector Σ F (x − a, y − b), plus the couples of clamped edges. On a
            fluid, the anticlockwise torque.

        Raises:
            ValueError: If `about` is not one finite point.

        Example:
            The root of a cantilever under a unit load.

            >>> from dolfinx.mesh import locate_entities_boundary
            >>> left = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
            >>> u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
            >>> a = ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))) * ufl.dx
            >>> L = ufl.inner(1.0, v) * ufl.dx
            >>> bc = bqe.clamped(W, left)
            >>> problem = bqe.LinearProblem(a, L, [bc])
            >>> _ = problem.solve()
            >>> problem.reactions(bc).moment(about=(0, 0)).round(6).tolist()
            [-0.5, -0.5]
        """
        centre = as_points(about)
        if len(centre) != 1:
            raise ValueError(f"moment takes one point, got {len(centre)}")
        points, work = self._forces
        moments = work[..., 0].T @ (points - centre[0]) + work[..., 1:].sum(axis=0)
        return moments[1, 0] - moments[0, 1] if self._is_vector else moments[0]

    @property
    def points(self) -> NDArray[np.float64]:
        """Where concentrated forces act on a plate. Not collective.

        Returns:
            Its point supports as they were given, then its lines' corners and ends, (n, 2).

        Raises:
            ValueError: If one of the conditions is an ordinary `DirichletBC`.

        Example:
            >>> u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
            >>> a = ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))) * ufl.dx
            >>> L = ufl.inner(1.0, v) * ufl.dx
            >>> bc = bqe.point_support(W, [(0, 0), (1, 0), (0.5, 1)])
            >>> problem = bqe.LinearProblem(a, L, [bc])
            >>> _ = problem.solve()
            >>> problem.reactions(bc).points.tolist()
            [[0.0, 0.0], [1.0, 0.0], [0.5, 1.0]]
        """
        return self._concentrated[0]

    @property
    def forces(self) -> NDArray[np.inexact]:
        """The concentrated forces. With `distribution`, they make `total`. Not collective.

        Returns:
            The force at each of `points`.

        Raises:
            ValueError: If one of the conditions is an ordinary `DirichletBC`.

        Example:
            >>> u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
            >>> a = ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))) * ufl.dx
            >>> L = ufl.inner(1.0, v) * ufl.dx
            >>> bc = bqe.point_support(W, [(0, 0), (1, 0), (0.5, 1)])
            >>> problem = bqe.LinearProblem(a, L, [bc])
            >>> _ = problem.solve()
            >>> problem.reactions(bc).forces.round(6).tolist()
            [-0.25, -0.25, -0.5]
        """
        return self._concentrated[1]

    @cached_property
    def _concentrated(self) -> Concentrated:
        self._require_ours("concentrated forces")
        found = [(np.zeros((0, 2)), np.zeros((0, *np.shape(self.total)))), *self._supports]
        if self._edges and not self._is_vector:
            found.append(self._edges.corners())
        return joined(found)

    def distribution(self, points: ArrayLike) -> Values:
        """The force per length. Not collective.

        Args:
            points: One point of the condition's facets, or an array of them.

        Returns:
            At each point a plate's edge reaction, a number, or the traction on a fluid, a vector.

        Raises:
            ValueError: If a point is on none of the facets, the conditions have no facets, or one
                of them is an ordinary `DirichletBC`.

        Example:
            The root of a cantilever under a unit load.

            >>> from dolfinx.mesh import locate_entities_boundary
            >>> left = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
            >>> u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
            >>> a = ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))) * ufl.dx
            >>> L = ufl.inner(1.0, v) * ufl.dx
            >>> bc = bqe.clamped(W, left)
            >>> problem = bqe.LinearProblem(a, L, [bc])
            >>> _ = problem.solve()
            >>> print(f"{problem.reactions(bc).distribution((0, 0.5)):.4f}")
            -1.0000
        """
        if self._is_vector:
            return self._at(points, Quantity.NORMAL) + self._at(points, Quantity.TANGENTIAL)
        return self._at(points, Quantity.VALUE)

    def couple(self, points: ArrayLike) -> Values:
        """The moment per length that fixes a plate's slope. Not collective.

        Args:
            points: One point of the condition's facets, or an array of them.

        Returns:
            At each point the vector that works on the gradient. On an edge with the outward normal
            n it is −M_nn n, with M the bending moments.

        Raises:
            ValueError: If a point is on none of the facets, the conditions have no facets, or one
                of them is an ordinary `DirichletBC`. Also on a fluid.

        Example:
            The root of a cantilever under a unit load.

            >>> from dolfinx.mesh import locate_entities_boundary
            >>> left = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
            >>> u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
            >>> a = ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))) * ufl.dx
            >>> L = ufl.inner(1.0, v) * ufl.dx
            >>> bc = bqe.clamped(W, left)
            >>> problem = bqe.LinearProblem(a, L, [bc])
            >>> _ = problem.solve()
            >>> print(f"{problem.reactions(bc).couple((0, 0.5))[0]:.4f}")
            -0.5000
        """
        if self._is_vector:
            raise ValueError("a wall exerts no couples on a fluid; use distribution or moment")
        return self._at(points, Quantity.NORMAL)

    def _at(self, points: ArrayLike, quantity: Quantity) -> Values:
        self._require_ours("a distribution")
        if self._edges is None:
            raise ValueError(
                "this condition fixes no facets of its own, so it has no distribution; use total, "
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
