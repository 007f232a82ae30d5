"""Eigenproblems."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_quad_elements import linalg
from basix_quad_elements.solvers.gauge import find_gauges
from basix_quad_elements.solvers.problem import Problem, require_finite
from basix_quad_elements.solvers.rigid import loose_field
from basix_quad_elements.solvers.system import System, as_blocks, spaces_of


class EigenProblem(Problem):
    """Solve a(u, v) = λ b(u, v) with SLEPc, for the eigenvalues nearest a target.

    The fixed unknowns are removed from both matrices, so there are no spurious boundary modes.

    Args:
        a: A bilinear form, or a table of them.
        b: Another, on the same space: the mass, or for buckling the geometric stiffness.
        bcs: This package's conditions and ordinary `DirichletBC`s, with zero data.
        petsc_options: Options for `solver`, which replace the defaults.
        petsc_options_prefix: Their prefix, by default a new one.
        form_compiler_options: As for `fem.form`.
        jit_options: As for `fem.form`.

    Attributes:
        solver: SLEPc's EPS.
    """

    def __init__(
        self,
        a: Any,
        b: Any,
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        try:
            from slepc4py import SLEPc
        except ImportError as error:
            raise ImportError("bqe.EigenProblem needs slepc4py, built for your PETSc") from error
        a, b = as_blocks(a), as_blocks(b)
        system = System(
            spaces_of(a), form_compiler_options=form_compiler_options, jit_options=jit_options
        )
        super().__init__(system, bcs, petsc_options, petsc_options_prefix)
        self._is_block = isinstance(a, Sequence)
        if self._is_block != isinstance(b, Sequence) or (
            not self._is_block and spaces_of(b) != system.spaces
        ):
            raise ValueError("a and b must be bilinear forms on the same space")
        self._a, self._b = system.compile([a, b])
        self._default_options = {f"st_{k}": v for k, v in self._default_options.items()}
        self.solver = SLEPc.EPS().create(system.comm)
        self.solver.setOptionsPrefix(self._prefix)

    def solve(self, count: int = 1, target: float = 0.0) -> tuple[NDArray[np.inexact], list[Any]]:
        """Find eigenvalues, nearest the target first, and their modes.

        Where both forms are symmetric the eigenvalues are real, and modes have ±b(u, u) = 1.
        """
        system, constraints = self._system, self._constraints()
        if linalg.largest(system.comm, constraints.values) > 0:
            raise ValueError("an eigenproblem's boundary conditions must have zero data")
        A, B = (constraints.turn_matrix(system.matrix(form)) for form in (self._a, self._b))
        require_finite(system.comm, A.norm(), B.norm())
        if target == 0 and loose_field(system, constraints, A):
            # Rigid motions make zero an eigenvalue, at which there is no factorisation.
            target = -1e-10 * A.norm() / B.norm()
        gauges = find_gauges(system, constraints, A)
        free = ~constraints.fixed
        A, B = (linalg.submatrix(matrix, free, free) for matrix in (A, B))
        if not 1 <= count <= A.getSize()[0]:
            raise ValueError(
                f"count must be between 1 and the {A.getSize()[0]} free unknowns, got {count}"
            )
        symmetric = linalg.is_symmetric(A) and linalg.is_symmetric(B)
        self._run(A, B, count, target, symmetric)

        values, modes = np.array([self.solver.getEigenvalue(i) for i in range(count)]), []
        is_real = (abs(values.imag) <= 1e-8 * abs(values)).all()
        if not is_real and not np.iscomplexobj(constraints.values):
            raise ValueError(
                "some eigenvalues are complex, and their modes need a complex build of PETSc"
            )
        vector, imaginary = A.createVecs()
        for i in range(count):
            self.solver.getEigenvector(i, vector, imaginary)
            # Round-off can split a double eigenvalue into a conjugate pair, whose parts span it.
            mode = imaginary if values[i].imag < 0 and imaginary.norm() > 0 else vector
            x = np.zeros_like(constraints.values)
            x[free] = mode.array / np.sqrt(abs(mode.dot(B @ mode)))
            x = constraints.turn(x)
            for gauge in gauges:
                gauge.remove_mean(x)
            functions = [fem.Function(V, name=f"mode_{i + 1}") for V in system.spaces]
            system.write(x, functions)
            modes.append(functions if self._is_block else functions[0])
        return values.real if is_real else values, modes

    def _run(self, A: PETSc.Mat, B: PETSc.Mat, count: int, target: float, symmetric: bool) -> None:
        eps = self.solver
        eps.reset()
        eps.setOperators(A, B)
        eps.setDimensions(count)
        eps.setTarget(target)
        eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
        eps.setTolerances(1e-10)
        eps.getST().setType("sinvert")
        linalg.use_mumps(eps.getST().getKSP(), symmetric)
        hermitian = symmetric and _is_real_and_semidefinite(B) and _is_real(A)
        eps.setProblemType(eps.ProblemType.GHEP if hermitian else eps.ProblemType.GNHEP)
        with self._options():
            eps.setFromOptions()
            try:
                eps.solve()
            except PETSc.Error as error:
                raise RuntimeError(
                    f"the eigenvalue solve failed at target {target:g}; check the supports, or "
                    "try another target"
                ) from error
        if eps.getConverged() < count:
            raise RuntimeError(
                f"the eigenvalue solve failed: {eps.getConverged()} of {count} eigenvalues "
                "converged; ask for fewer, or move the target"
            )


def _is_real(A: PETSc.Mat) -> bool:
    comm = A.comm.tompi4py()
    return linalg.largest(comm, linalg.times(A, linalg.probe(comm, A.getLocalSize()[0])).imag) == 0


def _is_real_and_semidefinite(B: PETSc.Mat) -> bool:
    """Whether a symmetric matrix can serve as an inner product. A shear load's cannot."""
    diagonal = B.getDiagonal()
    if not _is_real(B) or diagonal.min()[1] < 0:
        return False
    shifted = B.copy()
    diagonal.array[:] = np.where(diagonal.array == 0, 1e-12 * B.norm(), 1e-8 * diagonal.array)
    shifted.setDiagonal(diagonal, addv=True)
    return linalg.num_negative_eigenvalues(shifted) == 0
