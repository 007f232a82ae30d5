"""Linear problems."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_quad_elements import linalg
from basix_quad_elements.shapes.families import ZIENKIEWICZ
from basix_quad_elements.solvers.constraints import Constraints
from basix_quad_elements.solvers.gauge import find_gauges
from basix_quad_elements.solvers.multigrid import (
    multigrid_options,
    require_hierarchy,
    use_multigrid,
)
from basix_quad_elements.solvers.problem import Problem, require_finite, require_monolithic
from basix_quad_elements.solvers.rigid import require_supported
from basix_quad_elements.solvers.stream import StreamReduction, flow_fields
from basix_quad_elements.solvers.system import System, as_blocks, as_list, spaces_of

#: A direct solve that leaves more than this share of the right-hand side had a singular matrix.
_SINGULAR = 1e-2


class LinearProblem(Problem):
    """Solve a(u, v) = L(v), as `dolfinx.fem.petsc.LinearProblem` does, under any of our conditions.

    It needs no options. A pressure with a free constant comes out with a mean of zero.

    Args:
        a: A bilinear form, or a table of them.
        L: A linear form, or a list of them.
        bcs: This package's conditions and ordinary `DirichletBC`s.
        u: Where to store the solution, by default in a new function or list of functions.
        method: ``"direct"`` factorises the system with MUMPS. ``"stream_function"`` reduces a flow
            problem to one on the scalar element, and factorises that. ``"multigrid"`` solves a
            plate, or that reduced problem, on a mesh from `bqe.refine`.
        P: A form to build the preconditioner from.
        kind: Accepted for DOLFINx's sake, if it asks for one plain matrix.
        petsc_options: Options for `solver`, which replace the defaults.
        petsc_options_prefix: Their prefix, by default a new one.
        form_compiler_options: As for `fem.form`.
        jit_options: As for `fem.form`.
        entity_maps: As for `fem.form`.

    Attributes:
        u: The solution.
        solver: PETSc's KSP; for the stream-function methods, that of the reduced problem.
        A: The matrix of the last solve, with the conditions applied.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        u: Any = None,
        method: Literal["direct", "stream_function", "multigrid"] = "direct",
        P: Any = None,
        kind: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        require_monolithic(kind)
        a, L = as_blocks(a), as_blocks(L)
        spaces = spaces_of(a)
        system = System(
            spaces,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        super().__init__(system, bcs, petsc_options, petsc_options_prefix)
        self._method, self._flow = method, None if method == "direct" else flow_fields(system)
        self._check_method(has_preconditioner=P is not None)

        if isinstance(a, Sequence):
            L = as_list(L) + [None] * (len(spaces) - len(as_list(L)))
        if u is None:
            u = (
                [fem.Function(V) for V in spaces]
                if isinstance(a, Sequence)
                else fem.Function(spaces[0])
            )
        for V, form, function in zip(spaces, as_list(L), as_list(u), strict=True):
            tests = [] if form is None else [v.ufl_function_space() for v in form.arguments()]
            if function.function_space != V or (
                tests != [V] and form is not None and not form.empty()
            ):
                raise ValueError("L must be a linear form, and u a function, on the space of a")
        self.u, self.A = u, None
        self._a, self._L, self._P = system.compile([a, L, as_blocks(P)])

        self.solver = PETSc.KSP().create(system.comm)
        self.solver.setOptionsPrefix(self._prefix)
        if method == "multigrid":
            self._default_options |= multigrid_options(spaces[0].mesh)
        else:
            self._default_to_mumps(self.solver, exact=P is None)
        with self._options():
            self.solver.setFromOptions()

    def _check_method(self, has_preconditioner: bool) -> None:
        if self._method not in ("direct", "stream_function", "multigrid"):
            raise ValueError(
                f'unknown method {self._method!r}; use "direct", "stream_function" or "multigrid"'
            )
        if self._method == "direct":
            return
        is_plate = [field.family for field in self._system.fields] == [ZIENKIEWICZ]
        if not self._flow and not (is_plate and self._method == "multigrid"):
            also = ", or the scalar element alone" if self._method == "multigrid" else ""
            raise ValueError(
                f'method="{self._method}" needs the vector element with a DG0 pressure{also}; '
                'use method="direct"'
            )
        if has_preconditioner:
            raise ValueError(f'method="{self._method}" builds its own preconditioner; leave P out')
        if self._method == "multigrid":
            require_hierarchy(self._system.spaces[0].mesh)

    def solve(self) -> Any:
        """Assemble, solve and return `u`. If that fails, raise and leave `u` as it was."""
        system, constraints = self._system, self._constraints()
        self.A = A = constraints.turn_matrix(system.matrix(self._a))
        b = constraints.turn(system.vector(self._L)) - linalg.times(A, constraints.values)
        require_finite(system.comm, A.norm(), abs(b).sum())
        require_supported(system, constraints, A)
        gauges = find_gauges(system, constraints, A)
        for gauge in gauges:
            gauge.require_balance(b)
            gauge.spread_imbalance(b)
        constraints.eliminate(A)
        b[constraints.fixed] = 0

        with self._options():
            x = (
                self._solve_flow(A, b, constraints)
                if self._flow
                else self._solve_whole(A, b, constraints)
            )
        x = constraints.turn(np.where(constraints.fixed, constraints.values, x))
        for gauge in gauges:
            gauge.remove_mean(x)
        system.write(x, self.u)
        return self.u

    def _solve_whole(
        self, A: PETSc.Mat, b: NDArray[np.inexact], constraints: Constraints
    ) -> NDArray[np.inexact]:
        P = A
        if self._P is not None:
            P = constraints.turn_matrix(self._system.matrix(self._P))
            constraints.eliminate(P)
        self.solver.setOperators(A, P)
        if self._method == "multigrid":
            self._use_multigrid(
                self._system.spaces[0], constraints.turning_matrix(only_free=True), A
            )
        self._prefer_cholesky(self.solver, P)
        return self._solve_checked(b)

    def _solve_flow(
        self, A: PETSc.Mat, b: NDArray[np.inexact], constraints: Constraints
    ) -> NDArray[np.inexact]:
        assert self._flow
        reduction = StreamReduction(self._system, self._flow, constraints, A)
        self.solver.reset()
        self.solver.setOperators(reduction.matrix)
        if self._method == "multigrid":
            self._use_multigrid(reduction.space, reduction.basis, reduction.matrix)
        self._prefer_cholesky(self.solver, reduction.matrix)
        x = reduction.solve(b, self._solve_checked)
        if self.solver.getType() == "preonly":
            # The reduced matrix is worse conditioned than the whole. This wins the digits back.
            x = x + reduction.solve(b - linalg.times(A, x), lambda r: linalg.solve(self.solver, r))
        return x

    def _use_multigrid(self, W: fem.FunctionSpace, basis: PETSc.Mat, A: PETSc.Mat) -> None:
        use_multigrid(self.solver, W, basis, linalg.is_symmetric(A))
        self.solver.setFromOptions()

    def _solve_checked(self, b: NDArray[np.inexact]) -> NDArray[np.inexact]:
        """PETSc reports success whenever a factorisation goes through, so look for ourselves."""
        x, comm = linalg.solve(self.solver, b), self._system.comm
        if self.solver.getType() == "preonly":
            residual = linalg.times(self.solver.getOperators()[0], x) - b
            if not comm.allreduce(np.linalg.norm(residual) ** 2) <= _SINGULAR**2 * comm.allreduce(
                np.linalg.norm(b) ** 2
            ):
                raise RuntimeError(
                    "the linear solve failed: its result does not satisfy the equations, so the "
                    "matrix is singular or too ill-conditioned; check the boundary conditions, the "
                    "coefficients and the cells' shapes"
                )
        return x
