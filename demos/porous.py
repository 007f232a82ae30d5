"""Flow from a well through free and porous regions, with each cell's mass balance.

    −ν Δu + α u + ∇p = 0,    div u = g

The drag α is zero in a winding channel. In the rock round it, α jumps between 1 and 10⁶ from one
cell to the next. Fluid enters on the left and at the well g, and leaves on the right.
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
from ufl import div, grad, inner
from ufl.core.expr import Expr

import basix_quad_elements as bqe

dx = ufl.dx(degree=7)


def solve(n: int, taylor_hood: bool) -> tuple[float, dict[str, Expr]]:
    """The worst cell's ∫(div u − g), as a share of the well's output, and the fields."""
    mesh = bqe.create_unit_square(MPI.COMM_WORLD, n, "random")
    cells = fem.functionspace(mesh, ("DG", 0))
    alpha = fem.Function(cells)
    alpha.interpolate(lambda x: abs(x[1] - 0.5 - 0.2 * np.sin(7 * x[0])) > 0.07)
    rock = np.random.default_rng(0).choice([1.0, 1e6], n * n, p=[0.7, 0.3])
    alpha.x.array[cells.dofmap.list[:, 0]] *= rock[mesh.topology.original_cell_index]
    x, y = ufl.SpatialCoordinate(mesh)
    g = 100 / np.pi * ufl.exp(-100 * ((x - 0.3) ** 2 + (y - 0.25) ** 2))

    if taylor_hood:
        elements = [
            basix.ufl.element("Q", "quadrilateral", k, shape=shape)
            for k, shape in [(2, (2,)), (1, None)]
        ]
    else:
        elements = [bqe.brinkman_element(), basix.ufl.element("DG", "quadrilateral", 0)]
    Z = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    (u, p), (v, q) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    a = (
        0.01 * inner(grad(u), grad(v)) + alpha * inner(u, v) - inner(p, div(v)) - inner(div(u), q)
    ) * dx

    V, _ = Z.sub(0).collapse()
    inflow = fem.Function(V)
    inflow.interpolate(lambda x: np.array([4 * x[1] * (1 - x[1]), 0 * x[1]]))
    closed = dolfinx.mesh.locate_entities_boundary(
        mesh, 1, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0)
    )
    bc = fem.dirichletbc(inflow, fem.locate_dofs_topological((Z.sub(0), V), 1, closed), Z.sub(0))
    u, p = ufl.split(bqe.LinearProblem(a, -inner(g, q) * dx, [bc]).solve())

    balance = fem.assemble_vector(fem.form(inner(div(u) - g, ufl.TestFunction(cells)) * dx))
    worst = mesh.comm.allreduce(abs(balance.array).max(initial=0), MPI.MAX)
    return worst, {"velocity": u, "pressure": p, "drag": alpha}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--n", type=int, default=48, help="cells along a side")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
    args = parser.parse_args()

    for name, taylor_hood in [("Taylor-Hood", True), ("Brinkman element", False)]:
        worst, fields = solve(args.n, taylor_hood)
        PETSc.Sys.Print(f"{name:17} worst cell's mass imbalance: {worst:.1e}")

    bqe.write_vtk(args.output / "porous.vtu", fields)
    bqe.plot(fields["velocity"], args.output / "porous.png", title="Velocity")
    PETSc.Sys.Print(f"Wrote porous.png and porous.vtu in {args.output}")
