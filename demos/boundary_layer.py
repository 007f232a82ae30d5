"""Boundary layers thinner than the mesh: the error stays below C h^(1/2), whatever ε is.

    Plate:     ε² Δ²w − Δw = f,                      w = ε (exp(−x/ε) + exp(−y/ε)) − x² y
    Brinkman:  −ε² Δu + u + ∇p = f,  div u = 0,      u = curl w,  p = x + y − 1

The errors are in the energy norms, with the pressure's L² error added for the flow.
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
from ufl import div, dx, exp, grad, inner
from ufl.core.expr import Expr

import basix_quad_elements as bqe

EPSILONS = [2.0**-k for k in (2, 5, 8, 11, 14)]


def solve(n: int, epsilon: float) -> tuple[list[float], dict[str, Expr]]:
    """Both problems' errors on a perturbed n × n mesh, and their solutions."""
    mesh = bqe.create_unit_square(MPI.COMM_WORLD, n, "random")
    mesh.topology.create_connectivity(1, 2)
    boundary = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    eps, (x, y) = fem.Constant(mesh, PETSc.ScalarType(epsilon)), ufl.SpatialCoordinate(mesh)
    exact = eps * (exp(-x / eps) + exp(-y / eps)) - x**2 * y

    def energy(u: Expr, v: Expr) -> Expr:
        return eps**2 * inner(grad(u), grad(v)) + inner(u, v)

    def root(square: Expr) -> float:
        return (
            abs(mesh.comm.allreduce(fem.assemble_scalar(fem.form(square * dx(degree=30))))) ** 0.5
        )

    def curl(w: Expr) -> Expr:
        return -ufl.perp(grad(w))

    W = fem.functionspace(mesh, bqe.zienkiewicz_element())
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    w = bqe.LinearProblem(
        energy(grad(u), grad(v)) * dx, inner(2 * y, v) * dx, [bqe.clamped(W, boundary, exact)]
    ).solve()

    Z = fem.functionspace(
        mesh,
        basix.ufl.mixed_element(
            [bqe.brinkman_element(), basix.ufl.element("DG", "quadrilateral", 0)]
        ),
    )
    (u, p), (v, q) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    a = (energy(u, v) - inner(p, div(v)) - inner(div(u), q)) * dx
    L = inner(curl(2 * eps**2 * y - x**2 * y) + grad(x + y), v) * dx
    # On the boundary curl w has the exact fluxes, which quadrature would miss in the layer.
    u, p = ufl.split(bqe.LinearProblem(a, L, [bqe.velocity(Z.sub(0), boundary, curl(w))]).solve())

    e_w, e_u, e_p = grad(w - exact), u - curl(exact), p - (x + y - 1)
    errors = [root(energy(e_w, e_w)), root(energy(e_u, e_u)) + root(inner(e_p, e_p))]
    return errors, {"deflection": w, "velocity": u, "pressure": p}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
    parser.add_argument(
        "--n", type=int, nargs="+", default=[8, 16, 32, 64], help="cells along a side"
    )
    args = parser.parse_args()

    PETSc.Sys.Print(f"Errors for n = {args.n}")
    for epsilon in EPSILONS:
        runs = [solve(n, epsilon) for n in args.n]
        for name, row in zip(
            ("plate", "flow"), np.transpose([errors for errors, _ in runs]), strict=True
        ):
            rates = -np.diff(np.log(row)) / np.diff(np.log(args.n))
            cells = [f"{error:.3e}" for error in row] + [f"rate {rate:.2f}" for rate in rates[-1:]]
            PETSc.Sys.Print(f"ε = {epsilon:.1e}  {name:6}" + "  ".join(cells))

    fields = runs[0][1]
    bqe.write_vtk(args.output / "boundary_layer.vtu", fields)
    bqe.plot(
        fields["velocity"], args.output / "boundary_layer.png", title="Velocity, thinnest layer"
    )
    PETSc.Sys.Print(f"Wrote boundary_layer.png and boundary_layer.vtu in {args.output}")
