"""What the problem classes share."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from dolfinx import fem
from petsc4py import PETSc

from basix_quad_elements import linalg
from basix_quad_elements.fem.change_detection import Watch
from basix_quad_elements.interrupts import deferred_interrupts
from basix_quad_elements.linalg import Vector
from basix_quad_elements.parallel import anywhere
from basix_quad_elements.reactions.result import Reactions
from basix_quad_elements.solvers.algebra.blocks import CompiledForms, System
from basix_quad_elements.solvers.algebra.petsc_options import Options
from basix_quad_elements.solvers.constraints.collect import Constraints
from basix_quad_elements.solvers.operators.constrained_matrix import ConstrainedMatrix
from basix_quad_elements.solvers.problems.residual import Residual


class Problem:
    """A system with its conditions and its PETSc options.

    Attributes:
        bcs: The boundary conditions, which are read again at every solve.
    """

    def __init__(
        self,
        system: System,
        bcs: Sequence[fem.DirichletBC] | None,
        options: Mapping[str, Any] | None,
        prefix: str | None,
    ) -> None:
        self.bcs = [] if bcs is None else list(bcs)
        self._system, self._options = system, Options(options, prefix)
        self._options.defaults = linalg.mumps_options(system.comm.allreduce(system.size))
        self._constraints: Constraints | None = None

    @contextmanager
    def _solving(self) -> Iterator[Constraints]:
        """Read the conditions and apply the options for one solve, and explain its failure."""
        system, bcs = self._system, self.bcs or []
        try:
            with deferred_interrupts(system.comm), self._options.applied():
                system.check_meshes()
                constraints = self._constraints
                if constraints is None or anywhere(system.comm, not constraints.still_hold(bcs)):
                    previous = constraints.affine_map if constraints else None
                    constraints = self._constraints = Constraints(system, bcs, previous)
                yield constraints
        except linalg.SolveError as error:
            raise RuntimeError(f"{error}{system.failure_notes()}") from error.__cause__
        except PETSc.Error as error:
            if isinstance(error.__cause__, KeyboardInterrupt):  # From a user's own callback.
                raise error.__cause__ from None
            raise
        except KeyboardInterrupt:
            # A second Ctrl-C can leave anything half done. Without this, all is built anew.
            self._constraints = None
            raise
        linalg.collect_garbage(system.comm)


class EquationProblem(Problem):
    """A problem with one solution, and the attributes that DOLFINx's classes have for it."""

    def _create_tensors(self, matrix: ConstrainedMatrix) -> None:
        self._matrix = matrix
        self._x, self._b = self._system.create_vector(), self._system.create_vector()
        self._last: Residual | None = None
        self._vertices = Watch(V.mesh.ufl_domain() for V in self._system.spaces)

    def _record(self, constraints: Constraints, residual: Vector) -> None:
        """Keep what a solution leaves of all the equations, for `reactions`."""
        self._last = Residual(self._system, constraints, self._matrix.scales, residual)
        self._vertices.remember()

    def reactions(self, bc: fem.DirichletBC | Sequence[fem.DirichletBC]) -> Reactions:
        """What a condition exerted on the plate or the fluid in the last solve. Collective.

        Args:
            bc: One of `bcs`, or a list of those on one field, which are taken together.

        Returns:
            The total force and its moments, the concentrated forces and the distributed ones.

        Raises:
            RuntimeError: If nothing was solved yet, or the mesh has moved since.
            TypeError: If `bc` is no condition.
            ValueError: If it was not among `bcs` in that solve, exerts no force, or acts on
                several fields.

        Example:
            The edges of a clamped unit square carry its unit load.

            >>> from dolfinx.mesh import exterior_facet_indices
            >>> edges = bqe.clamped(W, exterior_facet_indices(mesh.topology))
            >>> u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
            >>> a = ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))) * ufl.dx
            >>> problem = bqe.LinearProblem(a, ufl.inner(1.0, v) * ufl.dx, [edges])
            >>> _ = problem.solve()
            >>> print(f"{problem.reactions(edges).total.real:.6f}")
            -1.000000
        """
        if self._last is None:
            raise RuntimeError("there are no reactions yet; call solve() first")
        if anywhere(self._system.comm, self._vertices.changed()):
            raise RuntimeError(
                "the mesh has moved since the last solve; take the reactions before moving it"
            )
        return self._last.reactions(list(bc) if isinstance(bc, list | tuple) else [bc])

    @property
    def A(self) -> PETSc.Mat:
        """The matrix of the last solve, with the conditions applied."""
        return self._matrix.form.matrix

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side that goes with `A`; for a nonlinear problem, the residual."""
        return self._b

    @property
    def x(self) -> PETSc.Vec:
        """The unknowns of the last solve: the DoFs, rotated at the vertices of slanted edges."""
        return self._x

    @property
    def preconditioner(self) -> CompiledForms:
        """The compiled form `P`, if one was given."""
        return self._matrix.preconditioner and self._matrix.preconditioner.compiled

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """Its matrix, with the conditions applied."""
        return self._matrix.preconditioner and self._matrix.preconditioner.matrix


def require_monolithic(kind: str | None) -> None:
    """Refuse DOLFINx's `kind` argument unless it asks for one plain matrix."""
    if kind not in (None, "mpi", "aij"):
        raise NotImplementedError(
            f"kind={kind!r} is not supported: this class assembles one matrix, on which "
            'pc_type "fieldsplit" works; for nested matrices use dolfinx.fem.petsc'
        )
