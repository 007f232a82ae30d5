"""Set up PETSc's PCMG for the scalar element, or for the stream function of the vector one."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_quad_elements import linalg
from basix_quad_elements.fem.change_detection import Watch
from basix_quad_elements.mesh.refinement.hierarchy import num_rounds
from basix_quad_elements.parallel import anywhere
from basix_quad_elements.shapes.cells import PAPERS_ORDER
from basix_quad_elements.solvers.algebra.petsc_options import Options
from basix_quad_elements.solvers.multigrid.levels import Levels
from basix_quad_elements.solvers.multigrid.prolongation import Unknowns, predictions, prolongation
from basix_quad_elements.solvers.multigrid.smoothers import UNDAMPED_RANKS, Smoothers

#: CG's defaults. The result is checked against the form whatever they are.
_RTOL = 1e-8
_MAX_ITERATIONS = 500
#: A level is visited twice only if the one above is this many times larger, so work stays linear.
#: That needs more than 2, and uniform refinement gives about 4.
_SHRINKS = 2.5


def _cycle_options(comm: MPI.Intracomm) -> dict[str, Any]:
    """PETSc options for the coarse matrices, and for factorising the coarsest."""
    options: dict[str, Any] = {"pc_mg_galerkin": "both", "mg_coarse_ksp_type": "preonly"}
    if package := linalg.direct_package(comm):
        options |= {"mg_coarse_pc_type": "lu", "mg_coarse_pc_factor_mat_solver_type": package}
    return options


def require_hierarchy(mesh: Mesh, order: int) -> None:
    """Raise unless there is something to coarsen: the degree, or a refined mesh."""
    if order == PAPERS_ORDER and not num_rounds(mesh):
        raise ValueError(
            'at the lowest degree method="multigrid" needs a hierarchy of meshes; start from a '
            "coarse mesh and solve on bqe.refine(mesh, levels)"
        )


class Multigrid:
    """Galerkin multigrid as a solver's preconditioner.

    Its levels exist from the start, so that users can reach them. The prolongations are made at the
    first solve, and kept until the affine map or the vertices change. PETSc itself forms the coarse
    matrices again when the fine one has changed.
    """

    def __init__(self, ksp: PETSc.KSP, mesh: Mesh, order: int, options: Options) -> None:
        self._ksp, self._mesh, self._levels = ksp, mesh, Levels(mesh)
        self._options, self._smoothers = options, Smoothers(mesh, order, self._levels)
        self._vertices, self._may_undamp = Watch([mesh.ufl_domain()]), False
        # For each level but the coarsest, from the finest down: whether it visits the next twice.
        self._twice = [False] * (order > PAPERS_ORDER)
        self._twice += [fine >= _SHRINKS * coarse for fine, coarse in pairwise(self._levels.sizes)]
        options.defaults |= self._smoothers.patch_options()
        ksp.setType("cg")
        ksp.setTolerances(rtol=_RTOL, max_it=_MAX_ITERATIONS)
        if options.chosen("pc_type") in (None, "mg"):
            ksp.getPC().setType("mg")
            self._create_levels(len(self._twice) + 1)

    def _create_levels(self, count: int) -> None:
        """Apply the defaults now. Left in the database, they would undo the user's settings."""
        pc, cycles = self._ksp.getPC(), PETSc.PC.MGCycleType
        pc.setMGLevels(count)
        self._may_undamp = self._mesh.comm.size <= UNDAMPED_RANKS
        for level, twice in zip(range(count - 1, 0, -1), self._twice, strict=False):
            pc.setMGCycleTypeOnLevel(level, cycles.W if twice else cycles.V)
        with self._options.applied(_cycle_options(self._mesh.comm)):
            pc.setFromOptions()
            pc.getMGCoarseSolve().setFromOptions()
        for step, level in enumerate(range(count - 1, 0, -1)):
            is_ours = not self._chosen(level, "pc_type")
            with self._options.applied(self._smoothers.options(step, is_ours)):
                pc.getMGSmoother(level).setFromOptions()

    def _chosen(self, level: int, name: str) -> bool:
        """Whether the user gives an option for a level's smoother."""
        return any(self._options.chosen(f"mg_levels_{which}{name}") for which in ("", f"{level}_"))

    def follow(self, is_symmetric: Callable[[], bool]) -> None:
        """Give up Chebyshev's polynomials, which need real eigenvalues, once symmetry is lost."""
        pc = self._ksp.getPC()
        if pc.getType() != "mg" or not self._may_undamp or is_symmetric():
            return
        self._may_undamp = False
        for level in range(1, pc.getMGLevels()):
            smoother = pc.getMGSmoother(level)
            is_ours = not (self._chosen(level, "ksp_type") or self._chosen(level, "pc_type"))
            if is_ours and smoother.getType() == "chebyshev":
                smoother.setType("richardson")

    def needs_prolongations(self, is_new_affine_map: bool) -> bool:
        """Whether the prolongations are out of date, and still wanted. Collective."""
        if is_new_affine_map:
            self._vertices.forget()
        is_wanted = self._ksp.getPC().getType() == "mg"
        return is_wanted and anywhere(self._mesh.comm, self._vertices.changed())

    def set_prolongations(self, unknowns: Unknowns) -> None:
        """Make the prolongations. This drops the operators."""
        kept = _unknowns_by_level(self._mesh.comm, self._levels, unknowns)
        prolongations = _prolongations(self._mesh, self._levels, unknowns, kept)
        self._ksp.reset()
        pc = self._ksp.getPC()
        if pc.getMGLevels() != len(kept):
            self._create_levels(len(kept))
        for step, level in enumerate(range(len(kept) - 1, 0, -1)):
            pc.setMGInterpolation(level, prolongations[step])
            smoother, ends = pc.getMGSmoother(level).getPC(), unknowns.ends[kept[step]]
            if self._smoothers.patches(step) and smoother.getType() == "fieldsplit":
                self._smoothers.set_patches(smoother, step, ends, self._options.prefix)
        self._vertices.remember()


def _unknowns_by_level(
    comm: MPI.Intracomm, levels: Levels, unknowns: Unknowns
) -> list[NDArray[np.bool_]]:
    """The unknowns of each level that has any, the finest first."""
    depth, (start, end) = len(levels.sizes) - 1, unknowns.ends.T
    lifetimes, at_vertex = np.where(unknowns.is_lasting, depth, -1), (start == end) & (start >= 0)
    lifetimes[at_vertex] = levels.lifetimes[start[at_vertex]]
    coarser = [lifetimes >= d for d in range(unknowns.along_edges is None, depth + 1)]
    return [np.ones(len(lifetimes), dtype=bool), *(c for c in coarser if anywhere(comm, c.any()))]


def _prolongations(
    mesh: Mesh, levels: Levels, unknowns: Unknowns, kept: list[NDArray[np.bool_]]
) -> list[PETSc.Mat]:
    """The prolongation onto each level but the coarsest."""
    steps = zip(pairwise(kept), predictions(mesh, levels.sources, unknowns), strict=False)
    return [prolongation(mesh.comm, rows, fine, coarse) for (fine, coarse), rows in steps]
