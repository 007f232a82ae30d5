"""Small conveniences over PETSc's matrices, vectors and direct solvers."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array

#: Rows on this rank, global columns and values, which broadcast against each other.
Entries = tuple[Any, Any, Any]

_prefixes = (f"bqe{i}_" for i in count())


def petsc_comm(comm: MPI.Intracomm) -> MPI.Intracomm:
    """The communicator to make PETSc objects on: an equivalent one that outlives meshes.

    In parallel, PETSc only frees a dropped object at the next clean-up of its communicator. That
    would never come for a mesh that is gone, so this also cleans up.
    """
    lasting = (
        c for c in (MPI.COMM_SELF, MPI.COMM_WORLD) if c.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT)
    )
    comm = next(lasting, comm)
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)
    return comm


def new_prefix() -> str:
    """An options prefix that nothing else uses."""
    return next(_prefixes)


def sparse_matrix(comm: MPI.Intracomm, shape: tuple[int, int], entries: list[Entries]) -> PETSc.Mat:
    """Build a matrix from the entries of this rank's rows. Those of ghost rows are ignored.

    Args:
        comm: The matrix's ranks.
        shape: How many rows and columns this rank owns.
        entries: Its entries; repeated ones are added.
    """
    flat = [[array.ravel() for array in np.broadcast_arrays(*group)] for group in entries]
    rows, columns, values = (np.concatenate(arrays) for arrays in zip(*flat, strict=True))
    keep = (rows < shape[0]) & (values != 0)
    width = comm.allreduce(shape[1])
    return from_csr(
        comm, shape[1], csr_array((values[keep], (rows[keep], columns[keep])), (shape[0], width))
    )


def from_csr(comm: MPI.Intracomm, owned_columns: int, rows: csr_array) -> PETSc.Mat:
    """Build a matrix from this rank's rows, which have global columns."""
    rows.sort_indices()
    csr = (
        rows.indptr.astype(PETSc.IntType, copy=False),
        rows.indices.astype(PETSc.IntType, copy=False),
        rows.data.astype(PETSc.ScalarType, copy=False),
    )
    return PETSc.Mat().createAIJ(
        ((rows.shape[0], None), (owned_columns, None)), csr=csr, comm=petsc_comm(comm)
    )


def submatrix(A: PETSc.Mat, rows: NDArray[np.bool_], columns: NDArray[np.bool_]) -> PETSc.Mat:
    """Keep some of the rows and columns that each rank owns."""
    starts = A.getOwnershipRange()[0], A.getOwnershipRangeColumn()[0]
    masks = zip((rows, columns), starts, strict=True)
    sets = [
        PETSc.IS().createGeneral((np.flatnonzero(m) + s).astype(PETSc.IntType), A.comm)
        for m, s in masks
    ]
    return A.createSubMatrix(*sets)


def times(A: PETSc.Mat, x: NDArray[Any], transpose: bool = False) -> NDArray[Any]:
    """Multiply by a matrix, or by its transpose. Arrays hold a vector's owned entries."""
    source, result = A.createVecs()[:: -1 if transpose else 1]
    source.array[:] = x
    (A.multTranspose if transpose else A.mult)(source, result)
    return result.array.copy()


def largest(comm: MPI.Intracomm, values: NDArray[Any]) -> float:
    """The largest magnitude on any rank."""
    return comm.allreduce(float(np.abs(values).max(initial=0)), MPI.MAX)


def probe(comm: MPI.Intracomm, size: int, seed: int = 0) -> NDArray[np.float64]:
    """A repeatable vector with no structure, to try a matrix on."""
    return np.random.default_rng([seed, comm.rank]).uniform(1, 2, size)


def is_symmetric(A: PETSc.Mat) -> bool:
    """Whether a matrix equals its transpose to round-off, row by row."""
    comm = A.comm.tompi4py()
    x = probe(comm, A.getLocalSize()[0]) - 1.5
    forward, backward = times(A, x), times(A, x, transpose=True)
    scale = abs(forward) + abs(times(A, probe(comm, len(x), 1) - 1.5)) + abs(A.getDiagonal().array)
    return comm.allreduce(
        bool((abs(forward - backward) <= 1e4 * np.finfo(PETSc.RealType).eps * scale).all()),
        MPI.LAND,
    )


@contextmanager
def petsc_options(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Hold options in PETSc's database for a while. Those that are there already stay."""
    database = PETSc.Options(prefix)
    added = [name for name in options if not database.hasName(name)]
    for name in added:
        database[name] = options[name]
    try:
        yield
    finally:
        for name in added:
            del database[name]


def mumps_options(size: int) -> dict[str, Any]:
    """Options for factorising a matrix with so many rows."""
    # Pivoting in a saddle-point system needs far more room than MUMPS sets aside by default.
    # Below a million rows or so, nested dissection takes longer than it saves over minimum fill.
    return {"mat_mumps_icntl_14": 200, "mat_mumps_icntl_7": 2 if size < 1_500_000 else 7}


def use_mumps(ksp: PETSc.KSP, symmetric: bool) -> None:
    """Make a solver factorise with MUMPS."""
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky" if symmetric else "lu")
    ksp.getPC().setFactorSolverType("mumps")


def factorised(A: PETSc.Mat) -> PETSc.KSP:
    """A direct solver for a matrix."""
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOptionsPrefix(new_prefix())
    ksp.setOperators(A)
    use_mumps(ksp, is_symmetric(A))
    with petsc_options(ksp.getOptionsPrefix(), mumps_options(A.getSize()[0])):
        ksp.setUp()
    return ksp


def num_negative_eigenvalues(A: PETSc.Mat) -> int:
    """Count a real symmetric matrix's negative eigenvalues, by factorising it."""
    return factorised(A).getPC().getFactorMatrix().getMumpsInfog(12)


def solve(ksp: PETSc.KSP, b: NDArray[Any]) -> NDArray[Any]:
    """Solve, or say why that failed."""
    x, rhs = ksp.getOperators()[0].createVecs()
    rhs.array[:] = b
    ksp.solve(rhs, x)
    if (reason := ksp.getConvergedReason()) < 0:
        raise RuntimeError(
            f"the linear solve failed ({reason_name(PETSc.KSP.ConvergedReason, reason)} after "
            f"{ksp.getIterationNumber()} iterations); check the boundary conditions, the "
            "coefficients and petsc_options"
        )
    return x.array.copy()


def reason_name(reasons: type, reason: int) -> str:
    """PETSc's name for why a solver stopped."""
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))
