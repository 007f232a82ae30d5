"""Steady flow past a cylinder at Re = 20: Schäfer and Turek's benchmark 2D-1.

    −ν Δu + (u · ∇) u + ∇p = 0,    div u = 0

The inflow is parabolic, the walls and the cylinder have no slip, and the outlet is open. Drag and
lift are the reactions of the cylinder's condition, divided by ½ U² d.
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
from ufl import div, dx, grad, inner

import basix_quad_elements as bqe

VISCOSITY, MEAN_SPEED, DIAMETER, HEIGHT = 1e-3, 0.2, 0.1, 0.41
FRONT, BACK = (0.15, 0.2), (0.25, 0.2)
PUBLISHED = {"Drag": 5.57953523384, "Lift": 0.010618948146, "Pressure difference": 0.11752016697}


def solve(rounds: int = 0, degree: int = 3) -> tuple[dict[str, float], fem.Function]:
    """The benchmark's three figures, and the velocity and pressure."""
    data = bqe.curve(bqe.read_mesh(Path(__file__).parent / "meshes/cylinder.msh", MPI.COMM_WORLD))
    for _ in range(rounds):
        topology, rim = data.mesh.topology, bqe.group(data, "cylinder")
        topology.create_connectivity(1, 2)
        beside = dolfinx.mesh.compute_incident_entities(topology, rim, 1, 2)
        data = bqe.refine(data, cells=beside)
    mesh, cell = data.mesh, data.mesh.basix_cell()
    pair = [
        bqe.brinkman_element(cell, degree=degree),
        bqe.pressure_element(cell, degree=degree - 1),
    ]
    Z = fem.functionspace(mesh, basix.ufl.mixed_element(pair))
    PETSc.Sys.Print(f"Solving for {Z.dofmap.index_map.size_global} unknowns")

    solution = fem.Function(Z)
    (u, p), (v, q) = ufl.split(solution), ufl.TestFunctions(Z)
    momentum = VISCOSITY * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - inner(p, div(v))
    F = (momentum - inner(div(u), q)) * dx

    def inflow(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 6 * MEAN_SPEED * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0 * x[1]

    inlet = bqe.velocity(Z.sub(0), bqe.group(data, "inlet"), inflow)
    walls, body = (bqe.velocity(Z.sub(0), bqe.group(data, name)) for name in ("walls", "cylinder"))
    problem = bqe.NonlinearProblem(F, solution, [inlet, walls, body])
    problem.solve()

    drag, lift = -problem.reactions(body).total.real / (MEAN_SPEED**2 * DIAMETER / 2)
    front, back = bqe.evaluate(solution.sub(1), [FRONT, BACK]).real
    return {"Drag": drag, "Lift": lift, "Pressure difference": front - back}, solution


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--refine", type=int, default=0, help="times to cut the cells at the rim")
    parser.add_argument("--degree", type=int, default=3, choices=range(1, 5), help="the velocity's")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
    args = parser.parse_args()

    figures, solution = solve(args.refine, args.degree)
    for name, value in figures.items():
        known = PUBLISHED[name]
        PETSc.Sys.Print(f"{name}: {value:.7g} (published {known:.7g}, {value / known - 1:+.3%})")

    u, p = solution.split()
    bqe.write_vtk(args.output / "cylinder.vtu", {"velocity": u, "pressure": p})
    bqe.plot(u, args.output / "cylinder.png", title="Velocity at Re = 20")
    PETSc.Sys.Print(f"Wrote cylinder.png and cylinder.vtu in {args.output}")
