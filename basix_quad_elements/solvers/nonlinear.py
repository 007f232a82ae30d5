"""Nonlinear problems."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem.forms import derivative_block
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_quad_elements import linalg
from basix_quad_elements.solvers.constraints import Constraints
from basix_quad_elements.solvers.gauge import find_gauges
from basix_quad_elements.solvers.problem import Problem, require_finite, require_monolithic
from basix_quad_elements.solvers.rigid import require_supported
from basix_quad_elements.solvers.system import System, as_blocks, as_list


class NonlinearProblem(Problem):
    """Solve F(u; v) = 0 by Newton's method, as `dolfinx.fem.petsc.NonlinearProblem` does.

    It takes any of our conditions and needs no options. A pressure with a free constant comes out
    with a mean of zero.

    Args:
        F: The residual form, or a list of them.
        u: The first guess and the solution, or a list of them.
        bcs: This package's conditions and ordinary `DirichletBC`s.
        J: The Jacobian, by default the derivative of `F`.
        P: A form to build the preconditioner from.
        kind: Accepted for DOLFINx's sake, if it asks for one plain matrix.
        petsc_options: Options for `solver`, which replace the defaults.
        petsc_options_prefix: Their prefix, by default a new one.
        form_compiler_options: As for `fem.form`.
        jit_options: As for `fem.form`.
        entity_maps: As for `fem.form`.

    Attributes:
        u: The solution.
        solver: PETSc's SNES.
    """

    def __init__(
        self,
        F: Any,
        u: Any,
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        J: Any = None,
        P: Any = None,
        kind: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        require_monolithic(kind)
        spaces = [function.function_space for function in as_list(u)]
        system = System(
            spaces,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        super().__init__(system, bcs, petsc_options, petsc_options_prefix)
        self.u, F = u, as_blocks(F)
        J = derivative_block(F, u) if J is None else as_blocks(J)
        self._F, self._J, self._P = system.compile([F, J, as_blocks(P)])

        self.solver = PETSc.SNES().create(system.comm)
        self.solver.setOptionsPrefix(self._prefix)
        self._default_to_mumps(self.solver.getKSP(), exact=P is None)
        with self._options():
            self.solver.setFromOptions()

    def solve(self) -> Any:
        """Iterate from the present `u`, and return it. If that fails, raise and restore `u`."""
        guess = self._system.read(self.u)
        try:
            with self._options():
                self._system.write(self._iterate(guess, self._constraints()), self.u)
        except BaseException:
            self._system.write(guess, self.u)
            raise
        return self.u

    def _iterate(self, guess: NDArray[np.inexact], constraints: Constraints) -> NDArray[np.inexact]:
        # The callbacks must not refer to `self`: the solver would keep it, and its mesh, for ever.
        system, u, F, forms = self._system, self.u, self._F, [self._J, self._P]
        start = np.where(constraints.fixed, constraints.values, constraints.turn(guess))
        system.write(constraints.turn(start), u)
        matrices = [
            constraints.turn_matrix(system.matrix(form)) for form in forms if form is not None
        ]
        first_residual = constraints.turn(system.vector(F))
        require_finite(system.comm, matrices[0].norm(), abs(first_residual).sum())
        require_supported(system, constraints, matrices[0])
        gauges = find_gauges(system, constraints, matrices[0])
        lifted = first_residual - linalg.times(matrices[0], start - constraints.values)
        for gauge in gauges:
            gauge.require_balance(lifted)

        def residual(_: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
            system.write(constraints.turn(x.array_r), u)
            values = constraints.turn(system.vector(F))
            for gauge in gauges:
                gauge.spread_imbalance(values)
            out.array[:] = np.where(constraints.fixed, 0, values)

        def jacobian(snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
            system.write(constraints.turn(x.array_r), u)
            for form, matrix in zip(forms, matrices, strict=False):
                if snes.getIterationNumber() > 0:
                    constraints.turn_matrix(system.matrix(form)).copy(
                        matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN
                    )
                constraints.eliminate(matrix)

        x, out = matrices[0].createVecs()
        x.array[:] = start
        self.solver.setFunction(residual, out)
        self.solver.setJacobian(jacobian, matrices[0], matrices[-1])
        self.solver.solve(None, x)
        if (reason := self.solver.getConvergedReason()) < 0:
            name = linalg.reason_name(PETSc.SNES.ConvergedReason, reason)
            raise RuntimeError(
                f"the nonlinear solve failed ({name} after {self.solver.getIterationNumber()} "
                "iterations); start from a better guess, or raise the load in steps"
            )
        solution = constraints.turn(x.array_r)
        for gauge in gauges:
            gauge.remove_mean(solution)
        return solution
