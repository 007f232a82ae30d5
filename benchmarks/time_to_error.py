"""Time from a perturbed mesh to a clamped plate's Hessian, against its L² error."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import basix_quad_elements as bqe
import ngsolve_peer
from forms import NATIVE, boundary, bump, bump_load, hessian, interior_penalty, norm, plate

TARGET = 0.014
OURS = "this element, recovered"
Run = Callable[[int], tuple[float, float]]


def ours(n: int, recover: bool) -> tuple[float, float]:
    """The seconds and the error, with default options."""
    mesh = bqe.create_unit_square(MPI.COMM_SELF, n, "random")
    start = perf_counter()
    W = fem.functionspace(mesh, bqe.zienkiewicz_element())
    L = bump_load(mesh) * ufl.TestFunction(W) * ufl.dx(degree=7)
    w = bqe.LinearProblem(plate(W, 1.0, 0.0), L, [bqe.clamped(W, boundary(mesh))]).solve()
    found = bqe.recover_hessian(w) if recover else hessian(w)
    return perf_counter() - start, norm(found - hessian(bump(mesh)))


def penalty(n: int, order: int) -> tuple[float, float]:
    """The same for DOLFINx's interior penalty, with the smallest rules and MUMPS's Cholesky."""
    mesh = bqe.create_unit_square(MPI.COMM_SELF, n, "random")
    start = perf_counter()
    V = fem.functionspace(mesh, ("Q", order))
    w = dolfinx.fem.petsc.LinearProblem(
        interior_penalty(V, 2 * order),
        bump_load(mesh) * ufl.TestFunction(V) * ufl.dx(degree=2 * order),
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, boundary(mesh)), V)],
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
        },
        petsc_options_prefix="penalty_",
        jit_options=NATIVE,
    ).solve()
    return perf_counter() - start, norm(hessian(w - bump(mesh)), 9)


def hhj(n: int, order: int, triangles: bool) -> tuple[float, float]:
    """The same for NGSolve, on the same vertices."""
    geometry = bqe.create_unit_square(MPI.COMM_SELF, n, "random").geometry
    grid = geometry.x[np.argsort(geometry.input_global_indices), :2].reshape(n + 1, n + 1, 2)
    return ngsolve_peer.solve(grid, order, triangles)


METHODS: dict[str, tuple[Run, list[int]]] = {
    OURS: (partial(ours, recover=True), [16, 32, 64, 96, 128, 256]),
    "this element, raw": (partial(ours, recover=False), [16, 32, 64, 128, 256]),
    "NGSolve HHJ 2": (partial(hhj, order=2, triangles=False), [16, 32, 64, 112, 144]),
    "NGSolve HHJ 2, triangles": (partial(hhj, order=2, triangles=True), [16, 32, 48, 64, 96]),
    "NGSolve HHJ 3": (partial(hhj, order=3, triangles=False), [8, 12, 16, 32]),
    "DOLFINx Q2 interior penalty": (partial(penalty, order=2), [16, 32, 64, 128]),
    "DOLFINx Q3 interior penalty": (partial(penalty, order=3), [8, 16, 32, 64]),
}


def main() -> None:
    """Print each method's time to the target error, and draw all the runs."""
    figure = Figure(figsize=(7, 4.8), layout="constrained")
    ax = figure.subplots()
    print(f"\nSeconds to a Hessian error of {TARGET}, best of 3, interpolated between meshes")
    reference = np.nan
    for name, (run, sizes) in METHODS.items():
        times, errors = np.array([min(run(n) for _ in range(3)) for n in sizes]).T
        ax.loglog(times, errors, "o-", label=name, linewidth=3 if name == OURS else 1.2)
        needed = np.exp(np.interp(-np.log(TARGET), -np.log(errors), np.log(times), np.nan, np.nan))
        reference = needed if name == OURS else reference
        if np.isnan(needed):
            print(f"  {name:30}not reached: {errors[-1]:.3f} after {times[-1]:.2f} s")
        else:
            print(f"  {name:30}{needed:6.3f} s, {needed / reference:5.2f} times ours")
    print("  target: NGSolve HHJ 2 takes at least 3 times ours")

    ax.axhline(TARGET, color="grey", linestyle=":")
    ax.set(xlabel="seconds, one thread", ylabel="L² error of the Hessian")
    figure.legend(fontsize="small", loc="outside lower center", ncols=3)
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/time-to-error.png", dpi=110)
    print("  drawn in results/time-to-error.png")


if __name__ == "__main__":
    main()
