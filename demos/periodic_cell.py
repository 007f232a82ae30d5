"""The permeability tensor K of a bed of fibres, from Stokes flow in one periodic cell.

    −Δu + ∇p = e_j,    div u = 0,    K_ij = ∫ u_i / (the cell's area)

The flow repeats across the cell, and has no slip on the fibre. Darcy's law for the bed is then
ū = −K ∇p / μ. K must be symmetric. By default there are two cells: a tilted oval fibre, and a
round one that fills 40 % of its cell, whose K is published.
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

OVAL, ROUND = (Path(__file__).parent / f"meshes/{name}_fibre.msh" for name in ("oval", "round"))
#: Sangani and Acrivos (1982) give the round fibre's drag as F / μū = 217.89.
PUBLISHED = 1 / 217.89


def solve(path: Path, rounds: int = 0, degree: int = 3) -> tuple[np.ndarray, list[fem.Function]]:
    """The tensor K, and the velocities that forces along x and y drive."""
    data = bqe.curve(bqe.read_mesh(path, MPI.COMM_WORLD))
    for _ in range(rounds):
        topology, rim = data.mesh.topology, bqe.group(data, "solid")
        topology.create_connectivity(1, 2)
        beside = dolfinx.mesh.compute_incident_entities(topology, rim, 1, 2)
        data = bqe.refine(data, cells=beside)
    mesh, cell = data.mesh, data.mesh.basix_cell()
    width, height, _ = np.ptp(np.vstack(mesh.comm.allgather(mesh.geometry.x)), axis=0)
    pair = [
        bqe.brinkman_element(cell, degree=degree),
        bqe.pressure_element(cell, degree=degree - 1),
    ]
    Z = fem.functionspace(mesh, basix.ufl.mixed_element(pair))
    PETSc.Sys.Print(f"Solving for {Z.dofmap.index_map.size_global} unknowns on {path.name}")

    (u, p), (v, q) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    force = fem.Constant(mesh, np.zeros(2, PETSc.ScalarType))
    a = (inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    bcs = [
        bqe.velocity(Z.sub(0), bqe.group(data, "solid")),
        bqe.periodic(Z.sub(0), bqe.group(data, "left"), (width, 0)),
        bqe.periodic(Z.sub(0), bqe.group(data, "bottom"), (0, height)),
    ]
    problem = bqe.LinearProblem(a, inner(force, v) * dx, bcs)

    integrals = [fem.form(component * dx) for component in ufl.split(problem.u)[0]]
    K, flows = np.zeros((2, 2)), []
    for j in range(2):
        force.value = np.eye(2)[j]
        flows.append(problem.solve().sub(0).collapse())
        K[:, j] = [fem.assemble_scalar(integral).real for integral in integrals]
    return mesh.comm.allreduce(K) / (width * height), flows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--mesh", type=Path, help="a rectangular cell, with groups of edges left, bottom and solid"
    )
    parser.add_argument("--refine", type=int, default=0, help="times to cut the cells at the rim")
    parser.add_argument("--degree", type=int, default=3, choices=range(1, 5), help="the velocity's")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
    args = parser.parse_args()

    for path in [args.mesh] if args.mesh else [ROUND, OVAL]:
        try:
            K, flows = solve(path, args.refine, args.degree)
        except (OSError, KeyError, ValueError) as error:
            raise SystemExit(f"error: {error}" if MPI.COMM_WORLD.rank == 0 else 1) from error
        for label, row in zip(("K =", ""), K, strict=True):
            PETSc.Sys.Print(f"{label:>5}{row[0]:14.6e}{row[1]:14.6e}")
        PETSc.Sys.Print(f"  Asymmetry, relative: {abs(K - K.T).max() / abs(K).max():.0e}")
        if path == ROUND:
            PETSc.Sys.Print(f"  Published K_xx: {PUBLISHED:.4e} ({K[0, 0] / PUBLISHED - 1:+.3%})")

    bqe.write_vtk(args.output / "periodic_cell.vtu", {"along_x": flows[0], "along_y": flows[1]})
    bqe.plot(flows[0], args.output / "periodic_cell.png", title="Velocity for a force along x")
    PETSc.Sys.Print(f"Wrote periodic_cell.png and periodic_cell.vtu in {args.output}")
