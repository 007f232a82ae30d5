"""Recompute the three tables of Zhou, Meng, Fan and Luo, and print them beside the published ones.

    Table 1:        ε² Δ²u − Δu = f,                      u = sin²πx sin²πy
    Tables 2 and 3: −ν Δu + α u + ∇p = f,  div u = 0,     u = curl(sin²πx sin²πy),  p = sin πx − 2/π

It uses DOLFINx's own LinearProblem. docs/background/validation.md lists the paper's errata.
"""

import argparse
import csv
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import Mesh
from matplotlib.figure import Figure
from petsc4py import PETSc
from ufl import div, grad, inner, pi, sin
from ufl.core.expr import Expr

import basix_quad_elements as bqe

dx = ufl.dx(degree=7)
MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "ksp_error_if_not_converged": True,
}
#: The weights of the higher- and lower-order terms in each row.
CASES = {
    "biharmonic": (1, 0),
    "stokes": (1, 0),
    "1": (1, 1),
    "2^-6": (2**-12, 1),
    "2^-12": (2**-24, 1),
    "poisson": (0, 1),
    "darcy": (0, 1),
}
TITLES = {
    "scalar_energy": "Table 1: energy error",
    "velocity_energy": "Table 2: velocity error",
    "pressure_l2": "Table 3: pressure error",
}


def published() -> list[dict[str, str]]:
    """The paper's figures, and those of an independent implementation."""
    with Path(__file__).with_suffix(".csv").open() as file:
        return list(csv.DictReader(file))


def errors(mesh: Mesh, case: str, scalar: bool) -> dict[str, float]:
    """Solve one of the two problems on a mesh of the unit square, and measure the paper's norms."""
    high, low = (fem.Constant(mesh, PETSc.ScalarType(c)) for c in CASES[case])
    x, y = ufl.SpatialCoordinate(mesh)
    bump = sin(pi * x) ** 2 * sin(pi * y) ** 2
    mesh.topology.create_connectivity(1, 2)
    boundary = dolfinx.mesh.exterior_facet_indices(mesh.topology)

    def solve(a: Expr, L: Expr, bcs: list[fem.DirichletBC]) -> fem.Function:
        return LinearProblem(
            a * dx, L * dx, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="paper_"
        ).solve()

    def total(integrand: Expr) -> float:
        return mesh.comm.allreduce(fem.assemble_scalar(fem.form(integrand * dx))).real

    if scalar:
        W = fem.functionspace(mesh, bqe.zienkiewicz_element(mesh.basix_cell()))
        u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
        a = high * inner(grad(grad(u)), grad(grad(v))) + low * inner(grad(u), grad(v))
        f = high * div(grad(div(grad(bump)))) - low * div(grad(bump))
        e = solve(a, inner(f, v), [bqe.clamped(W, boundary)]) - bump
        H = grad(grad(e))  # The paper's norm counts the mixed derivative once.
        return {
            "scalar_energy": total(
                high * (inner(H, H) - H[0, 1] ** 2) + low * inner(grad(e), grad(e))
            )
            ** 0.5
        }

    elements = [
        bqe.brinkman_element(mesh.basix_cell()),
        basix.ufl.element("DG", mesh.basix_cell(), 0),
    ]
    Z = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    (u, p), (v, q) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    velocity, pressure = -ufl.perp(grad(bump)), sin(pi * x) - 2 / pi
    a = high * inner(grad(u), grad(v)) + low * inner(u, v) - inner(p, div(v)) - inner(div(u), q)
    f = -high * div(grad(velocity)) + low * velocity + grad(pressure)
    first_cell = np.flatnonzero(mesh.topology.original_cell_index == 0)
    pin = fem.dirichletbc(PETSc.ScalarType(0), Z.sub(1).dofmap.list[first_cell, 0], Z.sub(1))
    u, p = ufl.split(solve(a, inner(f, v), [bqe.velocity(Z.sub(0), boundary), pin]))
    e, e_p = u - velocity, p - fem.Constant(mesh, PETSc.ScalarType(total(p))) - pressure
    return {
        "velocity_energy": total(high * inner(grad(e), grad(e)) + low * inner(e, e)) ** 0.5,
        "pressure_l2": total(inner(e_p, e_p)) ** 0.5,
    }


def main() -> None:
    """Print the tables and draw them."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--max-n", type=int, choices=[8, 16, 32, 64], default=64, help="finest mesh"
    )
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
    args = parser.parse_args()

    rows: dict[tuple[str, ...], dict[int, str]] = {}
    for entry in published():
        if int(entry["n"]) <= args.max_n:
            rows.setdefault((entry["quantity"], entry["mesh"], entry["case"]), {})[
                int(entry["n"])
            ] = entry["printed"]

    figure = Figure(figsize=(13, 4), layout="constrained")
    axes = dict(zip(TITLES, figure.subplots(1, 3), strict=True))
    found: dict[tuple[object, ...], float] = {}
    heading = None
    for (quantity, family, case), printed in rows.items():
        if heading != (heading := (quantity, family)):
            PETSc.Sys.Print(f"\n{TITLES[quantity]}, {family} meshes: computed (published)")
            PETSc.Sys.Print(" " * 11 + "".join(f"{f'n = {n}':22}" for n in printed) + "order")
        for n in printed:
            if (quantity, family, case, n) not in found:
                mesh = bqe.create_unit_square(MPI.COMM_WORLD, n, family)  # type: ignore[arg-type]
                for name, value in errors(mesh, case, quantity == "scalar_energy").items():
                    found[name, family, case, n] = value
        ours = [found[quantity, family, case, n] for n in printed]
        cells = "".join(
            f"{f'{e:.3E} ({p})':22}" for e, p in zip(ours, printed.values(), strict=True)
        )
        PETSc.Sys.Print(f"{case:11}{cells}{np.log2(ours[-2] / ours[-1]):.2f}")
        if family == "trapezoidal":
            axes[quantity].loglog(list(printed), ours, label=case)
            axes[quantity].loglog(list(printed), [float(p) for p in printed.values()], "k.")
            axes[quantity].set(
                title=f"{TITLES[quantity]}, trapezoids", xlabel="n (dots: published)"
            )
            axes[quantity].legend()

    PETSc.Sys.Print("\nThe paper's random meshes were not recorded, so compare their orders only.")
    PETSc.Sys.Print("Four entries of its Table 3 are misprinted by a factor of ten.")
    PETSc.Sys.Print(f"Writing {args.output / 'paper_tables.png'}")
    if MPI.COMM_WORLD.rank == 0:
        args.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(args.output / "paper_tables.png")


if __name__ == "__main__":
    main()
