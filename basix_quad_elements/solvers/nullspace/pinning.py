"""Solve with a singular matrix whose null vectors are known.

One unknown is *pinned* for each null vector, which leaves a regular matrix. The solution is then
made orthogonal to the null vectors in L². The equations that pinning drops hold only if the load
is balanced, which is checked.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from basix_quad_elements import linalg
from basix_quad_elements.solvers.algebra.blocks import System
from basix_quad_elements.solvers.algebra.scaling import Scales

#: An imbalance below this share of all that is in the balance counts as quadrature error.
IMBALANCE = 1e-6
#: A sum below this share of its terms' magnitudes has cancelled.
_CANCELLED = np.sqrt(linalg.EPSILON)
#: Likewise where a small term is to be expected beside large ones.
_ROUND_OFF = 500 * linalg.EPSILON


class NullVectors(NamedTuple):
    """Some null vectors, as the columns of matrices that hold this rank's rows.

    Attributes:
        vectors: The vectors z.
        weights: The vectors w with w · y = ∫ z y.
        pins: The global index of the unknown that is pinned for each.
        right: Whether A z = 0: adding z to a solution gives another.
        left: Whether zᵀ A = 0: the load must do no work on z.
        numbers: Each one's place in the user's `nullspace`, or None for a constant pressure.
    """

    vectors: sparse.csc_array
    weights: sparse.csc_array
    pins: NDArray[np.int64]
    right: NDArray[np.bool_]
    left: NDArray[np.bool_]
    numbers: Sequence[int | None]


def felt_rows(A: PETSc.Mat, z: NDArray[Any], scales: Scales, transpose: bool) -> NDArray[np.bool_]:
    """The rows in which the terms of A z do not cancel. Each is compared with its own |A| |z|."""
    comm = A.comm.tompi4py()
    terms = abs(linalg.times(A, z * linalg.probe(comm, len(z)), transpose))
    # Entries that should be zero are themselves round-off, beside the others in their field.
    # Fixed rows count, since a pressure in a single cell acts on no others.
    in_field = scales.by_unknown(scales.of_solution(terms / scales.weights**2)) * scales.weights
    # A field's own equations may hold a weak reaction beside a strong diffusion.
    own = _ROUND_OFF * (terms + abs(linalg.diagonal(A) * z))
    is_own = scales.by_unknown(scales.of_solution(z)) > 0
    return abs(linalg.times(A, z, transpose)) > np.where(is_own, own, _CANCELLED * in_field)


class NullSpace:
    """All of a matrix's known null vectors.

    Attributes:
        count: How many there are.
        pinned: Which of this rank's unknowns are pinned.
        is_resisted: Whether one of the user's is no null vector of this matrix, on either side.
    """

    def __init__(self, system: System, groups: list[NullVectors]) -> None:
        self._system, self._comm = system, system.comm
        self.pinned = np.zeros(system.size, dtype=bool)
        self.count = sum(len(group.pins) for group in groups)
        self.is_resisted = not all((group.right | group.left).all() for group in groups)
        if not self.count:
            return
        vectors, weights, *lists = zip(*groups, strict=True)
        self._vectors, self._weights = (sparse.hstack(m, format="csc") for m in (vectors, weights))
        pins, self._right, self._left, self._numbers = map(np.concatenate, lists)
        self._pins = pins - system.first
        self.pinned[self._pins[(self._pins >= 0) & (self._pins < system.size)]] = True
        self._gram = self._factorised_products(self._vectors)
        self._motions: tuple[sparse.csc_array, Any] | None = None

    def require_free(self) -> None:
        """Raise if the matrix resists one of the vectors."""
        if self.is_resisted:
            number = self._numbers[np.argmin(self._right | self._left)]
            raise ValueError(
                f"nullspace[{number}] is no free motion: the form resists it, so the solution "
                "cannot be made orthogonal to it; leave it out"
            )

    def _factorised_products(self, vectors: sparse.csc_array) -> Any:
        products = self._comm.allreduce(self._weights.conj().T @ vectors)
        return splu(sparse.csc_array(products, dtype=PETSc.ScalarType))

    def _work(self, b: NDArray[Any]) -> NDArray[Any]:
        return self._comm.allreduce(self._vectors.conj().T @ b)

    def balanced(self, b: NDArray[np.inexact]) -> NDArray[np.inexact]:
        """Share a load's imbalance out by area, or all of it would land on the pins."""
        if not self.count:
            return b
        return b - self._weights @ self._gram.solve(
            (self._left | ~self._right) * self._work(b), "H"
        )

    def orthogonal(
        self, y: NDArray[np.inexact], respond: Callable[[NDArray[Any]], NDArray[Any]] | None = None
    ) -> NDArray[np.inexact]:
        """Move a solution along the null space until it is orthogonal to the vectors.

        Args:
            y: The solution.
            respond: Gives the solution of A y = 0 with given values at the pins. It is needed
                where that is not the vector itself, as when a viscosity depends on the pressure.
        """
        if not self.count:
            return y
        motions, gram = self._vectors, self._gram
        if respond is not None and not self._right.all():
            motions, gram = self._motions = self._motions or self._true_motions(respond)
        return y - motions @ gram.solve(self._comm.allreduce(self._weights.conj().T @ y))

    def _true_motions(self, respond: Callable[..., Any]) -> tuple[sparse.csc_array, Any]:
        columns = [self._vectors[:, [i]] for i in range(self.count)]
        for i in np.flatnonzero(~self._right):
            unit = np.arange(self._system.size) == self._pins[i]
            columns[i] = sparse.csc_array(respond(unit.astype(PETSc.ScalarType))[:, None])
        motions = sparse.hstack(columns, format="csc")
        return motions, self._factorised_products(motions)

    def require_balance(
        self,
        load: NDArray[np.inexact],
        residual: NDArray[np.inexact],
        uncertainties: Sequence[Callable[[], NDArray[np.floating]]],
    ) -> None:
        """Raise unless the equations that the pins replace hold as well.

        Args:
            load: The right-hand side, with the boundary data lifted into it.
            residual: What a solution of the other equations leaves of it.
            uncertainties: Each gives a bound on one kind of round-off in every equation. They are
                called in turn, and only while the balance is in doubt.
        """
        magnitudes = abs(self._vectors).T
        net, gross = abs(self._work(residual)), self._comm.allreduce(magnitudes @ np.abs(load))
        allowed = max(IMBALANCE, _CANCELLED) * gross
        for uncertainty in uncertainties:
            if (net > allowed).any():
                allowed = allowed + self._comm.allreduce(magnitudes @ uncertainty())
        if not (net > allowed).any():
            return
        i = np.argmax(net > allowed)
        if self._numbers[i] is None:
            raise ValueError(
                "the boundary fluxes do not balance the source: in an enclosed region they "
                f"differ by {net[i]:.6g}, of {gross[i]:.6g} in all; correct the data, or leave an "
                "outflow boundary without a condition"
            )
        raise ValueError(
            f"the loads do not balance on nullspace[{self._numbers[i]}], so there is no solution: "
            f"{net[i] / max(gross[i], net[i]):.2g} of their work on it is left over; balance them, "
            "or leave it out of nullspace and support the body"
        )
