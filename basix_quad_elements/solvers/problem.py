"""What the problem classes share."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

from dolfinx import fem
from petsc4py import PETSc

from basix_quad_elements import linalg
from basix_quad_elements.solvers.constraints import Constraints
from basix_quad_elements.solvers.system import System

_FACTORISATIONS = ("lu", "cholesky")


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
        if prefix == "":
            raise ValueError("PETSc options prefix cannot be empty.")
        self.bcs = [] if bcs is None else list(bcs)
        self._system = system
        self._prefix = prefix or linalg.new_prefix()
        self._user_options = dict(options or {})
        self._default_options: dict[str, Any] = linalg.mumps_options(
            system.comm.allreduce(system.size)
        )

    def _options(self) -> AbstractContextManager[None]:
        # MUMPS and nested solvers read their options late, during the solve.
        return linalg.petsc_options(self._prefix, self._default_options | self._user_options)

    def _user_chose(self, name: str) -> str | None:
        return PETSc.Options(self._prefix).getString(name, self._user_options.get(name, "")) or None

    def _default_to_mumps(self, ksp: PETSc.KSP, exact: bool) -> None:
        """Factorise with MUMPS, unless the options ask for an iterative method."""
        chosen = self._user_chose("pc_type")
        if chosen in (None, *_FACTORISATIONS):
            linalg.use_mumps(ksp, symmetric=chosen == "cholesky")
            if not exact:  # What is factorised is only a preconditioner.
                ksp.setType("gmres")
                ksp.setTolerances(rtol=1e-10)
        elif chosen == "fieldsplit":
            ksp.getPC().setType(chosen)
            ksp.getPC().setFieldSplitIS(*self._system.field_sets())

    def _prefer_cholesky(self, ksp: PETSc.KSP, A: PETSc.Mat) -> None:
        """Choose between the default's factorisations, unless the user has."""
        pc = ksp.getPC()
        if (
            not self._user_chose("pc_type")
            and pc.getType() in _FACTORISATIONS
            and pc.getFactorSolverType() == "mumps"
        ):
            pc.setType("cholesky" if linalg.is_symmetric(A) else "lu")
            pc.setFactorSolverType("mumps")

    def _constraints(self) -> Constraints:
        self._system.check_meshes()
        return Constraints(self._system, self.bcs)


def require_finite(comm: Any, *norms: float) -> None:
    """Raise on every rank if an assembled matrix or vector holds NaN or infinity."""
    if comm.allreduce(sum(not abs(norm) < float("inf") for norm in norms)):
        raise RuntimeError(
            "the solve failed: the assembled system is not finite; check the coefficients, the "
            "load and the boundary data"
        )


def require_monolithic(kind: Any) -> None:
    """Refuse DOLFINx's `kind` argument unless it asks for one plain matrix."""
    if kind not in (None, "mpi", "aij"):
        raise NotImplementedError(
            f"kind={kind!r} is not supported: this class assembles one matrix, on which "
            'pc_type "fieldsplit" works; for nested matrices use dolfinx.fem.petsc'
        )
