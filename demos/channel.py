"""Brinkman flow along a channel, against its closed form.

    −ν Δu + α u + ∇p = 0,  div u = 0,  with no slip at y = 0 and 1 and a unit pressure drop
    u = (1 − cosh(r (y − ½)) / cosh(r/2)) / α,  r = √(α/ν),  p = 1 − x

The pressure at both ends is a natural condition.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import cosh, div, ds, dx, grad, inner
from ufl.core.expr import Expr

import basix_quad_elements as bqe


def solve(n: int, viscosity: float, drag: float) -> tuple[np.ndarray, fem.Function]:
    """The errors in energy, velocity and pressure on a perturbed mesh, and the solution."""
    mesh = bqe.create_unit_square(MPI.COMM_WORLD, n, "random")
    nu, alpha = (fem.Constant(mesh, PETSc.ScalarType(c)) for c in (viscosity, drag))
    (x, y), r = ufl.SpatialCoordinate(mesh), ufl.sqrt(alpha / nu)
    velocity, pressure = ufl.as_vector([(1 - cosh(r * (y - 0.5)) / cosh(r / 2)) / alpha, 0]), 1 - x

    def energy(u: Expr, v: Expr) -> Expr:
        return nu * inner(grad(u), grad(v)) + alpha * inner(u, v)

    elements = [bqe.brinkman_element(), basix.ufl.element("DG", "quadrilateral", 0)]
    Z = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    walls = dolfinx.mesh.locate_entities_boundary(
        mesh, 1, lambda x: np.isclose(abs(x[1] - 0.5), 0.5)
    )
    (u, p), (v, q) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    a = (energy(u, v) - inner(p, div(v)) - inner(div(u), q)) * dx
    L = -inner(pressure * ufl.FacetNormal(mesh), v) * ds
    solution = bqe.LinearProblem(a, L, [bqe.velocity(Z.sub(0), walls)]).solve()

    u, p = ufl.split(solution)
    e, e_p = u - velocity, p - pressure
    squares = [
        fem.assemble_scalar(fem.form(s * dx)) for s in (energy(e, e), inner(e, e), inner(e_p, e_p))
    ]
    return np.sqrt(abs(mesh.comm.allreduce(np.array(squares)))), solution


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--viscosity", type=float, default=0.01, help="ν")
    parser.add_argument("--drag", type=float, default=1.0, help="α")
    parser.add_argument(
        "--n", type=int, nargs="+", default=[8, 16, 32, 64], help="cells along a side"
    )
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
    args = parser.parse_args()
    if not (args.viscosity > 0 and args.drag > 0):
        parser.error("ν and α must be positive")

    PETSc.Sys.Print(f"{'n':>5}{'energy':>12}{'velocity':>12}{'pressure':>12}")
    table = []
    for n in args.n:
        errors, solution = solve(n, args.viscosity, args.drag)
        table.append(errors)
        PETSc.Sys.Print(f"{n:5}" + "".join(f"{error:12.3e}" for error in errors))
    if len(table) > 1:
        rates = np.log(table[-2] / table[-1]) / np.log(args.n[-1] / args.n[-2])
        PETSc.Sys.Print(" rate" + "".join(f"{rate:12.2f}" for rate in rates))

    u, p = solution.split()
    bqe.write_vtk(args.output / "channel.vtu", {"velocity": u, "pressure": p})
    bqe.plot(u, args.output / "channel.png", title="Velocity")
    PETSc.Sys.Print(f"Wrote channel.png and channel.vtu in {args.output}")
