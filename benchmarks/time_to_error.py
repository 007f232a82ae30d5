"""Time from a perturbed mesh to a plate's Hessian, or a Stokes velocity, of a given accuracy."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from matplotlib.figure import Figure
from ufl import div, dx, grad, inner
from ufl.core.expr import Expr

import basix_quad_elements as bqe
import ngsolve_peer
from forms import NATIVE, boundary, bump, bump_load, hessian, interior_penalty, norm

#: Maps the number of cells along a side to the seconds and the error.
Run = Callable[[int], tuple[float, float]]
#: All runs take turns so many times, since a machine's speed drifts. Long ones get two turns.
ROUNDS, LONG = 12, 0.3


def unit_square(n: int) -> Mesh:
    """A perturbed mesh on one rank."""
    return bqe.create_unit_square(MPI.COMM_SELF, n, "random")


def stock_solve(a: ufl.Form, L: ufl.Form, bcs: list[fem.DirichletBC]) -> fem.Function:
    """DOLFINx's own problem class, with MUMPS's LDLᵀ and its minimum-fill ordering."""
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    options |= {"mat_mumps_icntl_7": "2", "mat_mumps_icntl_14": "200"}
    return dolfinx.fem.petsc.LinearProblem(
        a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="peer_", jit_options=NATIVE
    ).solve()


def our_plate(n: int, degree: int, recover: bool = False) -> tuple[float, float]:
    """The clamped plate with solution sin²πx sin²πy, with default options."""
    mesh = unit_square(n)
    start = perf_counter()
    W = fem.functionspace(mesh, bqe.zienkiewicz_element(degree=degree))
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    a, L = inner(hessian(u), hessian(v)) * dx, bump_load(mesh) * v * dx
    w = bqe.LinearProblem(a, L, [bqe.clamped(W, boundary(mesh))]).solve()
    found = bqe.recover_hessian(w) if recover else hessian(w)
    return perf_counter() - start, norm(found - hessian(bump(mesh)), 17)


def penalty(n: int, order: int) -> tuple[float, float]:
    """The same for DOLFINx's interior penalty, with the smallest rules."""
    mesh = unit_square(n)
    start = perf_counter()
    V = fem.functionspace(mesh, ("Q", order))
    L = bump_load(mesh) * ufl.TestFunction(V) * dx(degree=2 * order)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, boundary(mesh)), V)
    w = stock_solve(interior_penalty(V, 2 * order), L, [bc])
    return perf_counter() - start, norm(hessian(w - bump(mesh)), 17)


def hhj(n: int, order: int, triangles: bool) -> tuple[float, float]:
    """The same for NGSolve, on the same vertices."""
    geometry = unit_square(n).geometry
    grid = geometry.x[np.argsort(geometry.input_global_indices), :2].reshape(n + 1, n + 1, 2)
    return ngsolve_peer.solve(grid, order, triangles)


def stokes(Z: fem.FunctionSpace, measure: ufl.Measure) -> tuple[ufl.Form, ufl.Form, Expr]:
    """The paper's Stokes problem: its two forms, and its velocity."""
    (u, p), (v, q) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    velocity = -ufl.perp(grad(bump(Z.mesh)))
    force = grad(ufl.sin(ufl.pi * ufl.SpatialCoordinate(Z.mesh)[0])) - div(grad(velocity))
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * measure
    return a, inner(force, v) * measure, velocity


def our_flow(n: int, degree: int) -> tuple[float, float]:
    """The seconds and the velocity's error in the H¹ seminorm, with default options."""
    mesh = unit_square(n)
    start = perf_counter()
    pair = [bqe.brinkman_element(degree=degree), bqe.pressure_element(degree=degree - 1)]
    Z = fem.functionspace(mesh, basix.ufl.mixed_element(pair))
    a, L, velocity = stokes(Z, dx)
    z = bqe.LinearProblem(a, L, [bqe.velocity(Z.sub(0), boundary(mesh))]).solve()
    return perf_counter() - start, norm(grad(ufl.split(z)[0] - velocity), 17)


def taylor_hood(n: int, degree: int) -> tuple[float, float]:
    """The same for Taylor-Hood, with the smallest rule and one pressure pinned."""
    mesh = unit_square(n)
    start = perf_counter()
    element = partial(basix.ufl.element, "Q", "quadrilateral")
    pair = [element(degree, shape=(2,)), element(degree - 1)]
    Z = fem.functionspace(mesh, basix.ufl.mixed_element(pair))
    a, L, velocity = stokes(Z, dx(degree=2 * degree))
    walls = fem.locate_dofs_topological(Z.sub(0), 1, boundary(mesh))
    fixed = np.sort(np.append(walls, Z.sub(1).dofmap.list[0, 0]))
    z = stock_solve(a, L, [fem.dirichletbc(fem.Function(Z), fixed)])
    return perf_counter() - start, norm(grad(ufl.split(z)[0] - velocity), 17)


PLATES: dict[str, tuple[Run, list[int]]] = {
    "this package, degree 5, recovered": (
        partial(our_plate, degree=5, recover=True),
        [4, 8, 11, 13, 20],
    ),
    "this package, degree 5": (partial(our_plate, degree=5), [4, 8, 16, 18, 24]),
    "this package, degree 4": (partial(our_plate, degree=4), [8, 16, 48, 56]),
    "this package, degree 2": (partial(our_plate, degree=2), [16, 64, 128]),
    "NGSolve HHJ 6, triangles": (partial(hhj, order=6, triangles=True), [4, 6, 8, 12, 16]),
    "NGSolve HHJ 6": (partial(hhj, order=6, triangles=False), [3, 4, 5, 6, 8, 12]),
    "NGSolve HHJ 5, triangles": (partial(hhj, order=5, triangles=True), [4, 8, 14, 20]),
    "NGSolve HHJ 5": (partial(hhj, order=5, triangles=False), [4, 8, 12, 16, 24]),
    "NGSolve HHJ 4, triangles": (partial(hhj, order=4, triangles=True), [8, 16, 28, 40]),
    "NGSolve HHJ 4": (partial(hhj, order=4, triangles=False), [8, 16, 32, 48]),
    "NGSolve HHJ 3, triangles": (partial(hhj, order=3, triangles=True), [8, 32, 80, 112]),
    "DOLFINx Q5 interior penalty": (partial(penalty, order=5), [4, 8, 16, 24]),
}
FLOWS: dict[str, tuple[Run, list[int]]] = {
    "this package, degree 4": (partial(our_flow, degree=4), [4, 8, 10, 16]),
    "this package, degree 3": (partial(our_flow, degree=3), [8, 20, 28]),
    "DOLFINx Q4/Q3": (partial(taylor_hood, degree=4), [4, 8, 10, 16]),
    "DOLFINx Q2/Q1": (partial(taylor_hood, degree=2), [16, 64, 192, 256]),
}


def best(methods: dict[str, tuple[Run, list[int]]]) -> dict[tuple[str, int], tuple[float, float]]:
    """The least time and the error of each method on each of its meshes."""
    found = {(name, n): run(n) for name, (run, sizes) in methods.items() for n in sizes}
    for turn in range(1, ROUNDS):
        for (name, n), earlier in found.items():
            if turn == 1 or earlier[0] < LONG:
                found[name, n] = min(earlier, methods[name][0](n))
    return found


def compare(methods: dict[str, tuple[Run, list[int]]], goal: float, what: str, ax: Any) -> None:
    """Print each method's time to an error, beside the first's, and draw all the runs."""
    print(f"\nSeconds to an L² error of {goal:g} in {what}, interpolated between meshes")
    reference, found = None, best(methods)
    for name, (_, sizes) in methods.items():
        times, errors = np.array([found[name, n] for n in sizes]).T
        if "triangles" in name or "HHJ" not in name:
            ax.loglog(times, errors, "o-", label=name, linewidth=3 if "this" in name else 1)
        needed = np.exp(np.interp(-np.log(goal), -np.log(errors), np.log(times), np.nan, np.nan))
        reference = reference or needed
        if np.isnan(needed):
            print(f"  {name:35}not reached: {errors[-1]:.2g} after {times[-1]:.2f} s")
        else:
            print(f"  {name:35}{needed:7.3f} s, {needed / reference:6.2f} times the first")
    ax.axhline(goal, color="grey", linestyle=":")
    ax.set(xlabel="seconds, one thread", ylabel=f"L² error of {what}")
    ax.legend(fontsize="x-small", loc="lower left")


def main() -> None:
    """Compare plates, then flows."""
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    compare(PLATES, 1e-4, "the Hessian", left)
    compare(FLOWS, 1e-3, "the velocity's gradient", right)
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/time-to-error.png", dpi=100)
    print("Drawn in results/time-to-error.png")


if __name__ == "__main__":
    main()
