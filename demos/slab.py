"""A concrete floor slab in SI units, and the loads that it puts on its walls and columns.

    div div M + q = 0,    M = −D ((1 − ν) ∇²w + ν Δw I),    D = E t³ / (12 (1 − ν²))

The floor is 14 m × 9 m, with a stairwell. It is clamped to the west wall, and rests on the north
wall and on four columns. Three of those stand under a thicker band. It carries its own weight and
an imposed load. w and q count downwards, so a sagging moment is positive.
"""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from petsc4py import PETSc
from ufl import div, dx, grad, inner
from ufl.core.expr import Expr

import basix_quad_elements as bqe

YOUNG, POISSON = 33e9, 0.2  # Pa
UNIT_WEIGHT, IMPOSED = 25e3, 4e3  # N/m³, N/m²
THICKNESS = {"slab": 0.24, "band": 0.40}  # m
#: The reactions in N, from NGSolve on graded meshes. Its orders 5 and 6 agree to these digits.
CONVERGED = {
    "West wall": 260.493e3,
    "North wall": 219.638e3,
    "Column A": 271.485e3,
    "Column B": 301.222e3,
    "Column C": 72.754e3,
    "Column D": 158.408e3,
}
MAX_UNKNOWNS = 200_000


def solve(data: MeshData, degree: int) -> tuple[fem.Function, Expr, dict[str, Any]]:
    """The deflection, the rigidity and each support's reactions, on one mesh."""
    mesh = data.mesh
    t = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    for region, thickness in THICKNESS.items():
        t.x.array[t.function_space.dofmap.list[bqe.group(data, region, dim=2)]] = thickness
    D, q = YOUNG * t**3 / (12 * (1 - POISSON**2)), UNIT_WEIGHT * t + IMPOSED

    W = fem.functionspace(mesh, bqe.zienkiewicz_element(mesh.basix_cell(), degree=degree))
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    M = -D * ((1 - POISSON) * grad(grad(u)) + POISSON * div(grad(u)) * ufl.Identity(2))
    a, L = -inner(M, grad(grad(v))) * dx, inner(q, v) * dx

    supports = {
        "West wall": bqe.clamped(W, bqe.group(data, "west")),
        "North wall": bqe.simply_supported(W, bqe.group(data, "north")),
    }
    for name in "ABCD":
        supports[f"Column {name}"] = bqe.point_support(W, bqe.group(data, name, dim=0))
    problem = bqe.LinearProblem(a, L, list(supports.values()))
    return problem.solve(), D, {name: problem.reactions(bc) for name, bc in supports.items()}


def adapt(degree: int = 4, tolerance: float = 5e-3) -> tuple[fem.Function, Expr, dict[str, Any]]:
    """The same, on a mesh that is refined until the estimated error in energy is small enough."""
    data = bqe.read_mesh(Path(__file__).parent / "meshes/slab.msh", MPI.COMM_WORLD)
    while True:
        w, D, reactions = solve(data, degree)
        error = bqe.error_indicator(w, weights=(D, 0))
        unknowns = w.function_space.dofmap.index_map.size_global
        PETSc.Sys.Print(f"Estimated relative error with {unknowns} unknowns: {error.relative:.2e}")
        if error.relative <= tolerance:
            return w, D, reactions
        if unknowns > MAX_UNKNOWNS:
            PETSc.Sys.Print(f"Stopped past {MAX_UNKNOWNS} unknowns, short of the tolerance")
            return w, D, reactions
        data = bqe.refine(data, cells=bqe.mark(error, 0.7))


def statics() -> np.ndarray:
    """The whole load and its moments ∫ q x and ∫ q y: a floor, less its opening, plus its band."""
    floor = UNIT_WEIGHT * THICKNESS["slab"] + IMPOSED
    band = UNIT_WEIGHT * (THICKNESS["band"] - THICKNESS["slab"])
    loads = np.array([14 * 9 * floor, -3 * 2 * floor, 14 * 1.5 * band])
    return np.append(loads.sum(), loads @ [(7, 4.5), (7.5, 6), (7, 2)])


def print_table(reactions: dict[str, Any]) -> None:
    """The slab's force on each support, and its moments about the axes, with a wall's couples."""
    rows = {name: -np.append(r.total, r.moment()).real for name, r in reactions.items()}
    rows |= {"Sum": np.sum(list(rows.values()), axis=0), "Statics": statics()}
    PETSc.Sys.Print(f"\n{'':12}{'F, kN':>10}{'converged':>11}{'F x, kN m':>12}{'F y, kN m':>12}")
    for name, row in rows.items():
        force, times_x, times_y = row / 1e3
        known = f"{CONVERGED[name] / 1e3:.2f}" if name in CONVERGED else ""
        PETSc.Sys.Print(f"{name:12}{force:10.2f}{known:>11}{times_x:12.2f}{times_y:12.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--degree", type=int, default=4, choices=range(2, 6), help="the element's")
    parser.add_argument("--tolerance", type=float, default=5e-3, help="the relative error")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
    args = parser.parse_args()
    if not args.tolerance > 0:
        parser.error("the tolerance must be positive")

    w, D, reactions = adapt(args.degree, args.tolerance)
    print_table(reactions)
    deflections = w.x.array[bqe.named_dofs(w.function_space, "value").indices].real
    deepest = MPI.COMM_WORLD.allreduce(deflections.max(initial=0), MPI.MAX)
    PETSc.Sys.Print(f"\nLargest deflection at a vertex: {1e3 * deepest:.2f} mm")

    M, Q = bqe.bending_moments(w, D, POISSON), bqe.shear_forces(w, D, POISSON)
    bqe.write_vtk(args.output / "slab.vtu", {"deflection": w, "moments": M, "shear": Q})
    # Over a point support the moment is infinite, so the colours need limits.
    title = "Bending moment Mxx, kN m/m"
    bqe.plot(M[0, 0] / 1e3, args.output / "slab.png", title=title, limits=(-60, 60))
    PETSc.Sys.Print(f"Wrote slab.png and slab.vtu in {args.output}")
