"""Eigenproblems."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from dolfinx import fem

from basix_quad_elements import linalg
from basix_quad_elements.interrupts import stop_if_interrupted
from basix_quad_elements.linalg import Vector
from basix_quad_elements.solvers.algebra.assembled_forms import as_blocks, spaces_of
from basix_quad_elements.solvers.algebra.blocks import BilinearForms, CompiledForms, System
from basix_quad_elements.solvers.eigen.pencil import Pencil
from basix_quad_elements.solvers.eigen.search import Search
from basix_quad_elements.solvers.problems.base import Problem

if TYPE_CHECKING:
    from slepc4py import SLEPc


class EigenProblem(Problem):
    """Solve a(u, v) = λ b(u, v) with SLEPc, for the eigenvalues nearest a target.

    The fixed unknowns are removed from both matrices, so there are no spurious boundary modes.
    The matrices and their factorisation are kept until the forms' data or the target change.
    Collective.

    Args:
        a: A bilinear form, or a table of them.
        b: Another, on the same space: the mass, or for buckling the geometric stiffness.
        bcs: This package's conditions and ordinary `DirichletBC`s, with zero data.
        petsc_options: Options for `solver`, which replace the defaults.
        petsc_options_prefix: Their prefix, by default a new one.
        form_compiler_options: As for `fem.form`.
        jit_options: As for `fem.form`.

    Raises:
        ImportError: If slepc4py is missing.
        ValueError: If `a` and `b` are not bilinear forms on one space.

    Example:
        The lowest frequency of a clamped square plate is 35.99 √(D / ρ h) / a².

        >>> from dolfinx.mesh import exterior_facet_indices
        >>> edges = bqe.clamped(W, exterior_facet_indices(mesh.topology))
        >>> u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
        >>> a = ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))) * ufl.dx
        >>> values, modes = bqe.EigenProblem(a, ufl.inner(u, v) * ufl.dx, [edges]).solve()
        >>> print(f"{np.sqrt(values[0].real):.1f}")
        36.0
    """

    def __init__(
        self,
        a: BilinearForms,
        b: BilinearForms,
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
        self._pencil = Pencil(system, a, b)
        self._search = Search(SLEPc.EPS().create(system.comm), self._pencil, self._options)

    @property
    def a(self) -> CompiledForms:
        """The first compiled form."""
        return self._pencil.forms[0].compiled

    @property
    def b(self) -> CompiledForms:
        """The second compiled form."""
        return self._pencil.forms[1].compiled

    @property
    def solver(self) -> "SLEPc.EPS":
        """SLEPc's EPS."""
        return self._search.eps

    def solve(self, count: int = 1, target: float = 0.0) -> tuple[Vector, list[Any]]:
        """Find eigenvalues, nearest the target first, and their modes. Collective.

        A repeated eigenvalue comes as often as it is repeated. Modes are mass-normalised,
        |b(u, u)| = 1, and b-orthogonal if both forms are symmetric and one is definite.

        Args:
            count: How many to find.
            target: The number that they are nearest to.

        Returns:
            The eigenvalues, and a list of their modes. A block problem's mode is a list too.

        Raises:
            ValueError: If a condition has non-zero data, `count` is not between 1 and the number of
                free unknowns, or an eigenvalue is complex and PETSc is real.
            RuntimeError: If SLEPc does not converge, or its results do not satisfy the forms.
        """
        system = self._system
        with self._solving() as constraints:
            if linalg.largest(system.comm, constraints.values) > 0:
                raise ValueError("an eigenproblem's boundary conditions must have zero data")
            if self._pencil.update(constraints.affine_map):
                self._search.set_operators()
            stop_if_interrupted(system.comm)
            if not 1 <= count <= (size := self._pencil.matrices[0].getSize()[0]):
                raise ValueError(
                    f"count must be between 1 and the {size} free unknowns, got {count}"
                )
            pairs, modes = self._search.verified_pairs(count, target), []
            for i, x in enumerate(pairs.vectors[:count]):
                y = self._pencil.null_space.orthogonal(self._pencil.extend(x))
                functions = [fem.Function(V, name=f"mode_{i + 1}") for V in system.spaces]
                system.write(constraints.affine_map.to_dofs(y), functions)
                modes.append(functions if self._is_block else functions[0])
        return pairs.values[:count], modes
