"""One Newmark step of a plate, beside a hand-written loop that factorises once.

The loop uses DOLFINx's assembly and the same MUMPS factorisation. It knows that the boundary data
is zero, so it neither reads the conditions nor lifts them, and it does not check its result.
"""

from collections.abc import Callable
from time import perf_counter

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import dx, inner

import basix_quad_elements as bqe
from forms import boundary, hessian

#: 1 / βΔt² for a few hundred steps in the lowest period.
INERTIA = 1e7
STEPS = 200


def by_hand(a: ufl.Form, L: ufl.Form, bc: fem.DirichletBC, w: fem.Function) -> Callable[[], None]:
    """Assemble and factorise, and return what solves for the present load."""
    A = dolfinx.fem.petsc.assemble_matrix(fem.form(a), bcs=[bc])
    A.assemble()
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")
    ksp.getPC().setFactorSetUpSolverType()
    ksp.getPC().getFactorMatrix().setMumpsIcntl(7, 2)
    load, fixed = fem.form(L), bc.dof_indices()[0]
    b = fem.Function(w.function_space).x

    def solve() -> None:
        b.array[:] = 0
        fem.assemble_vector(b.array, load)
        b.scatter_reverse(dolfinx.la.InsertMode.add)
        b.array[fixed] = 0
        ksp.solve(b.petsc_vec, w.x.petsc_vec)
        w.x.scatter_forward()

    return solve


def step_seconds(n: int) -> tuple[float, float]:
    """The median time of a step with `bqe.LinearProblem`, and by hand. They take turns."""
    mesh = bqe.create_unit_square(MPI.COMM_WORLD, n, "random")
    W = fem.functionspace(mesh, bqe.zienkiewicz_element())
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    ours, theirs, predicted = (fem.Function(W) for _ in range(3))
    a = (inner(hessian(u), hessian(v)) + INERTIA * inner(u, v)) * dx
    L, bc = inner(1 + INERTIA * predicted, v) * dx, bqe.clamped(W, boundary(mesh))
    solvers = bqe.LinearProblem(a, L, [bc], u=ours).solve, by_hand(a, L, bc, theirs)

    times = np.zeros((STEPS, 2))
    for step in range(STEPS):
        for i, solve in enumerate(solvers):
            start = perf_counter()
            solve()
            times[step, i] = perf_counter() - start
        predicted.x.array[:] = ours.x.array
    np.testing.assert_allclose(ours.x.array, theirs.x.array, atol=1e-9 * abs(ours.x.array).max())
    return tuple(np.median(times, axis=0))


if __name__ == "__main__":
    PETSc.Sys.Print(f"{'cells':>6}{'LinearProblem':>16}{'by hand':>12}{'ratio':>8}")
    for n in (16, 64, 128):
        problem, loop = step_seconds(n)
        PETSc.Sys.Print(f"{n:5}²{1e3 * problem:13.2f} ms{1e3 * loop:9.2f} ms{problem / loop:8.2f}")
