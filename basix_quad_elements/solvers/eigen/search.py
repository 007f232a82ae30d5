"""Run SLEPc at a shift, and deflate and count by inertia until no eigenvalue is missing."""

from contextlib import nullcontext
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.optimize import linear_sum_assignment

from basix_quad_elements import linalg
from basix_quad_elements.interrupts import stop_if_interrupted
from basix_quad_elements.linalg import Vector
from basix_quad_elements.notices import warn
from basix_quad_elements.solvers.algebra.iterative_refinement import (
    USELESS,
    require_digits,
    tolerance_for,
)
from basix_quad_elements.solvers.algebra.petsc_options import Options, SymmetryChoice, is_direct
from basix_quad_elements.solvers.eigen.pencil import COUNT_PIVOTS, Pencil, negative_pivots
from basix_quad_elements.solvers.eigen.shift_invert import ShiftInvert

if TYPE_CHECKING:
    from slepc4py import SLEPc

#: SLEPc's tolerance, unless the user gives one.
_TOLERANCE = 1e-10
#: A target that is itself an eigenvalue has no factorisation, and is lowered by these shares of the
#: largest eigenvalue in turn.
_NUDGES = (0.0, 1e-10, 1e-7)
#: SLEPc's problem type before anyone has set one.
_UNSET_TYPE = 0
#: SLEPc's methods that keep one shift, and only solve with it.
_FIXED_SHIFT = ("krylovschur", "arnoldi", "lanczos", "subspace")
#: Eigenvalues that differ by less than this share count as copies of one. It is about 100 times
#: the error that unrefined factors may have, so that their inertia can tell the others apart.
_CLUSTER = 1e-6


class Eigenpairs(NamedTuple):
    """Eigenvalues in order, their vectors as rows, each one's b(u, u), and their relative error."""

    values: Vector
    vectors: Vector
    signs: Vector
    error: float


class Search:
    """Finds the eigenpairs of a pencil that are nearest a target.

    Attributes:
        eps: SLEPc's solver.
    """

    def __init__(self, eps: "SLEPc.EPS", pencil: Pencil, options: Options) -> None:
        self.eps, self._pencil, self._options = eps, pencil, options
        self._comm = pencil.comm
        defaults = options.defaults | COUNT_PIVOTS
        options.defaults = {f"st_{name}": value for name, value in defaults.items()}

        eps.setOptionsPrefix(options.prefix)
        eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
        eps.setTolerances(_TOLERANCE)
        eps.getST().setType("sinvert")
        ksp = eps.getST().getKSP()
        linalg.use_factorisation(ksp, symmetric=True)
        with options.applied():
            eps.setFromOptions()
        self._choice = SymmetryChoice(ksp, options, iterative=False, nested="st_")
        # What this class last set or SLEPc worked out. Anything else is the user's, and stays.
        self._problem_type, self._subspace = _UNSET_TYPE, (PETSc.DECIDE, PETSc.DECIDE)

    def set_operators(self) -> None:
        """Take on the pencil's present matrices."""
        eps, pencil = self.eps, self._pencil
        eps.setOperators(*pencil.matrices)
        self._choice.follow(lambda: pencil.is_symmetric)
        if eps.getProblemType() == self._problem_type:
            definite = pencil.has_inner_product()
            self._problem_type = eps.ProblemType.GHEP if definite else eps.ProblemType.GNHEP
            eps.setProblemType(self._problem_type)

    def verified_pairs(self, count: int, target: float) -> Eigenpairs:
        """Try shifts ever further from the target, until one gives pairs that satisfy the forms."""
        eps, pencil, ksp = self.eps, self._pencil, self.eps.getST().getKSP()
        target = float(self._options.chosen("eps_target") or 0) or target
        rtol = max(eps.getTolerances()[0], 0 if is_direct(ksp) else ksp.getTolerances()[0])
        tolerance, attempts, cause = tolerance_for(rtol), [], None
        for nudge in _NUDGES[1:] if target == 0 and pencil.is_singular else _NUDGES:
            eps.setTarget(target - nudge * pencil.largest)
            try:
                attempts.append(self._search(count, target, tolerance))
            except BaseException as error:
                # A factorisation or an iteration that has failed would also spoil the next one.
                eps.reset()
                eps.setOperators(*pencil.matrices)
                # slepc4py wraps PETSc's errors in SystemError.
                if not isinstance(error, PETSc.Error | SystemError | FloatingPointError):
                    raise
                cause = error
            if attempts and attempts[-1].error <= tolerance:
                break
        best = min(attempts, key=lambda pairs: pairs.error, default=None)
        if best is None or not best.error <= max(tolerance, USELESS):
            raise linalg.SolveError(
                f"the eigenvalue solve failed at target {target:g}, where a − λ b is singular or "
                "too ill-conditioned; check the supports and coefficients, or try another target"
            ) from cause
        require_digits(best.error, tolerance, "eigenvalue")
        return best

    def _search(self, count: int, target: float, tolerance: float) -> Eigenpairs:
        """Solve at one shift, and deflate what is found until nothing nearer the target is left."""
        eps, st, inverse = self.eps, self.eps.getST(), None
        self._set_up(max(count, int(self._options.chosen("eps_nev") or 0)))
        is_nearest = eps.getWhichEigenpairs() == eps.Which.TARGET_MAGNITUDE
        has_one_shift = eps.getType() in _FIXED_SHIFT and eps.getWhichEigenpairs() != eps.Which.ALL
        if st.getType() == "sinvert" and has_one_shift and not eps.getTwoSided():
            inverse = ShiftInvert(self._pencil, st, tolerance)
        estimates, basis = self._run(inverse, count)
        while True:
            pairs = self._ritz_pairs(estimates, basis, target if is_nearest else None)
            pairs = pairs._replace(error=max(pairs.error, inverse.error if inverse else 0))
            if not (inverse and is_nearest and pairs.error <= max(tolerance, USELESS)):
                return pairs
            distances = abs(pairs.values[:count] - target)
            gap = max(_CLUSTER, eps.getTolerances()[0]) * self._sizes(pairs.values[:count]).max()
            # Further copies of the last eigenvalue are not asked for, so stop short of its cluster.
            radius = distances[-1] - gap
            for distance in distances[::-1]:
                radius = min(radius, distance - gap) if distance > radius - gap else radius
            if radius < distances[0] or len(basis) == eps.getOperators()[0].getSize()[0]:
                return pairs
            drift = abs(self._pencil.rounded_quotients(pairs.vectors) - pairs.values).max()
            is_sharp = drift < gap / 2 and inverse.factor_error < USELESS
            can_count = self._pencil.is_hermitian and is_sharp
            missing = self._missing(pairs, target, radius) if can_count else None
            if missing == 0:
                return pairs
            inverse.deflate(pairs.vectors)
            # The last start vector has no part in the copies that it missed.
            start = self._pencil.matrices[0].createVecRight()
            start.array[:] = linalg.probe(self._comm, basis.shape[1], seed=len(basis))
            eps.setInitialSpace([start])
            self._set_up(min(missing or 1, count))
            values, vectors = self._run(inverse, 1, (target, radius + gap / 2))
            if not len(values):
                if missing:
                    warn(
                        f"by inertia, the number of eigenvalues within {radius:g} of the target is "
                        f"{missing} off the number found; tighten eps_tol, or try another target"
                    )
                return pairs
            estimates, basis = np.append(estimates, values), np.vstack([pairs.vectors, vectors])

    def _missing(self, pairs: Eigenpairs, target: float, radius: float) -> int | None:
        """How many eigenvalues within a radius of the target are not among the pairs, by inertia.

        As s passes an eigenvalue, the number of negative pivots of A − s B changes by the sign of
        b(u, u). Where B is indefinite that is the eigenvalue's sign, so each side of 0 is counted.
        """
        eps, st = self.eps, self.eps.getST()
        shift, cuts = st.getShift().real, [target - radius, target + radius]
        known = {shift: negative_pivots(st.getKSP())}
        if eps.getProblemType() != eps.ProblemType.GHEP:
            if abs(target) < radius:
                cuts.insert(1, -_NUDGES[1] * self._pencil.largest * self._pencil.is_singular)
        elif known[shift] == 0 and cuts[0] < shift:
            cuts[0] = shift
        counts = []
        for cut in cuts:
            stop_if_interrupted(self._comm)
            counts.append(self._pencil.inertia(cut) if known.get(cut) is None else known[cut])
        if None in counts:
            return None
        found = np.histogram(pairs.values.real, cuts, weights=pairs.signs)[0]
        return int(abs(np.diff(np.array(counts)) - found).sum())

    def _sizes(self, values: Vector) -> NDArray[np.floating]:
        """What errors in eigenvalues are measured against. One that is zero has the shift."""
        return np.maximum(np.abs(values), np.abs(values - self.eps.getST().getShift()))

    def _ritz_pairs(self, estimates: Vector, basis: Vector, target: float | None) -> Eigenpairs:
        """The forms' eigenpairs, nearest the target first or else in SLEPc's order.

        Its estimates have the error of the modes, of which a Rayleigh quotient has the square.
        """
        values, vectors, signs = self._pencil.rayleigh_ritz(basis)
        differences = abs(values[:, None] - estimates)
        rows, matches = linear_sum_assignment(np.nan_to_num(differences))
        error = np.nan_to_num(differences[rows, matches] / self._sizes(values), nan=np.inf).max()
        order = np.argsort(matches if target is None else abs(values - target))
        return Eigenpairs(_real_if_close(values[order]), vectors[order], signs[order], error)

    def _set_up(self, wanted: int) -> None:
        eps = self.eps
        subspace = eps.getDimensions()[1:]
        is_ours = subspace == self._subspace
        eps.setDimensions(wanted, *((PETSc.DECIDE, PETSc.DECIDE) if is_ours else subspace))
        try:
            eps.setUp()
        finally:
            if is_ours:
                self._subspace = eps.getDimensions()[1:]
        stop_if_interrupted(self._comm)

    def _run(
        self, inverse: ShiftInvert | None, count: int, disc: tuple[float, float] | None = None
    ) -> tuple[Vector, Vector]:
        """SLEPc's first eigenvalues, or those in a disc (centre, radius), and their vectors."""
        eps = self.eps
        with inverse.installed() if inverse else nullcontext():
            eps.solve()
            # SLEPc purifies the vectors by one more solve each, when the first is asked for.
            if eps.getConverged():
                eps.getEigenvector(0, *self._pencil.matrices[1].createVecs())
        if (converged := eps.getConverged()) < count:
            raise linalg.SolveError(
                f"the eigenvalue solve failed: {converged} of {count} eigenvalues converged; ask "
                "for fewer, or move the target"
            )
        found = np.array([eps.getEigenvalue(i) for i in range(converged)], dtype=complex)
        kept = np.flatnonzero(abs(found - disc[0]) < disc[1]) if disc else np.arange(count)
        if np.iscomplexobj(_real_if_close(found[kept])) and not linalg.IS_COMPLEX:
            raise ValueError(
                "some eigenvalues are complex, and their modes need a complex build of PETSc"
            )
        vector, imaginary = self._pencil.matrices[1].createVecs()
        basis = np.zeros((len(kept), vector.getLocalSize()), dtype=PETSc.ScalarType)
        for row, i in zip(basis, kept, strict=True):
            eps.getEigenvector(i, vector, imaginary)
            # Round-off can split a double eigenvalue into a conjugate pair, whose parts span it.
            mode = imaginary if found[i].imag < 0 and imaginary.norm() > 0 else vector
            row[:] = mode.array_r / mode.norm()
        return found[kept], basis


def _real_if_close(values: Vector) -> Vector:
    """Round-off moves a defective double eigenvalue by √ε, possibly off the real axis."""
    is_real = np.abs(values.imag) <= linalg.CANCELLED * np.abs(values).max(initial=0)
    return values.real if is_real.all() else values
