"""Brinkman flow in a domain of any shape.

    −ν Δu + α u + ∇p = f,    div u = 0

A unit pressure drop drives the flow from the inlet to the outlet, and the other edges are walls. If
the mesh has no such groups, it is closed, and a force f stirs it. α = 0 is Stokes flow. ν = 0 is
Darcy flow, which slips along the walls. The estimated error is the root of ∫ ν |∇e|² + α |e|².
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from petsc4py import PETSc
from ufl import div, dx, grad, inner

import basix_quad_elements as bqe


def arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--viscosity", type=float, default=0.01, help="ν")
    parser.add_argument("--drag", type=float, default=1.0, help="α, viscosity over permeability")
    parser.add_argument(
        "--mesh", default=Path(__file__).parent / "meshes/plate_with_hole.msh", help="a mesh file"
    )
    parser.add_argument(
        "--through",
        nargs=2,
        metavar=("INLET", "OUTLET"),
        help="groups of edges; by default left and right",
    )
    parser.add_argument("--degree", type=int, default=1, choices=range(1, 5), help="the velocity's")
    parser.add_argument(
        "--curved",
        type=int,
        nargs="?",
        const=2,
        choices=range(2, 5),
        metavar="DEGREE",
        help="bend the edges onto their curves, with geometry of degree 2 (the default) to 4",
    )
    parser.add_argument("--refine", type=int, default=0, help="times to cut each cell into four")
    parser.add_argument(
        "--tolerance",
        type=float,
        help="refine until the estimated relative error is this small;\n"
        "new vertices go on the curves, where a turn of over 25° is a corner",
    )
    parser.add_argument(
        "--max-unknowns", type=int, default=200_000, help="stop refining past this many (200000)"
    )
    parser.add_argument(
        "--method", choices=["direct", "stream_function", "multigrid"], default="direct"
    )
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
    args = parser.parse_args()
    if not (args.viscosity >= 0 and args.drag >= 0 and args.viscosity + args.drag > 0):
        parser.error("ν and α must not be negative, nor both zero")
    if args.tolerance is not None and not args.tolerance > 0:
        parser.error("the tolerance must be positive")
    return args


def total(form: ufl.Form) -> float:
    """An integral over all ranks."""
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form))).real


def solve(data: MeshData, args: argparse.Namespace) -> tuple[fem.Function, list[ufl.Measure]]:
    """The velocity and pressure on one mesh, and the measures of any inlet and outlet."""
    mesh, cell, k = data.mesh, data.mesh.basix_cell(), args.degree
    pair = [bqe.brinkman_element(cell, degree=k), bqe.pressure_element(cell, degree=k - 1)]
    Z = fem.functionspace(mesh, basix.ufl.mixed_element(pair))
    if not args.tolerance:
        PETSc.Sys.Print(f"Solving for {Z.dofmap.index_map.size_global} unknowns")

    nu, alpha = (fem.Constant(mesh, PETSc.ScalarType(c)) for c in (args.viscosity, args.drag))
    (u, p), (v, q) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    a = (
        nu * inner(grad(u), grad(v)) + alpha * inner(u, v) - inner(p, div(v)) - inner(div(u), q)
    ) * dx

    mesh.topology.create_connectivity(1, 2)
    sides = {name for name, group in data.physical_groups.items() if group.dim == 1}
    through = args.through or (["left", "right"] if {"left", "right"} <= sides else [])
    walls = np.setdiff1d(
        dolfinx.mesh.exterior_facet_indices(mesh.topology), bqe.group(data, *through)
    )
    tags = (dolfinx.mesh.meshtags(mesh, 1, bqe.group(data, name), 1) for name in through)
    ends = [ufl.ds(1, domain=mesh, subdomain_data=each) for each in tags]
    if ends:
        L = -inner(ufl.FacetNormal(mesh), v) * ends[0]
    else:
        x = ufl.SpatialCoordinate(mesh)
        centre = fem.Constant(
            mesh, np.array([total(c * dx) / total(1 * dx(mesh)) for c in x], PETSc.ScalarType)
        )
        L = inner(ufl.perp(x - centre), v) * dx

    wall = bqe.velocity if args.viscosity > 0 else bqe.slip
    return bqe.LinearProblem(a, L, bcs=[wall(Z.sub(0), walls)], method=args.method).solve(), ends


def main(args: argparse.Namespace) -> None:
    """Solve, refine if need be, report and draw."""
    data = bqe.read_mesh(args.mesh, MPI.COMM_WORLD)
    if args.curved:
        data = bqe.curve(data, args.curved)
    data = bqe.refine(data, args.refine, curved=bool(args.tolerance or args.curved))
    while True:
        solution, ends = solve(data, args)
        error = bqe.error_indicator(solution.sub(0), weights=(args.viscosity, args.drag))
        unknowns = solution.function_space.dofmap.index_map.size_global
        PETSc.Sys.Print(f"Estimated relative error with {unknowns} unknowns: {error.relative:.2e}")
        if not args.tolerance or error.relative <= args.tolerance:
            break
        if unknowns > args.max_unknowns:
            PETSc.Sys.Print(f"Stopped past {args.max_unknowns} unknowns, short of the tolerance")
            break
        data = bqe.refine(data, cells=bqe.mark(error, 0.7), curved=True)

    u, p = ufl.split(solution)
    PETSc.Sys.Print(f"L2 norm of the velocity: {total(inner(u, u) * dx) ** 0.5:.6e}")
    PETSc.Sys.Print(f"L2 norm of its divergence: {total(inner(div(u), div(u)) * dx) ** 0.5:.1e}")
    if ends:
        entering, leaving = (total(inner(u, ufl.FacetNormal(data.mesh)) * ds) for ds in ends)
        PETSc.Sys.Print(f"Flux through the inlet: {-entering:.6e}")
        PETSc.Sys.Print(f"Flux through the outlet: {leaving:.6e}")

    bqe.write_vtk(args.output / "brinkman.vtu", {"velocity": u, "pressure": p, "error": error})
    bqe.plot(u, args.output / "brinkman.png", title="Velocity")
    PETSc.Sys.Print(f"Wrote {args.output / 'brinkman.png'} and {args.output / 'brinkman.vtu'}")
    if args.tolerance:
        bqe.plot(data, args.output / "brinkman_mesh.png", title="The last mesh")
        PETSc.Sys.Print(f"Drew the last mesh in {args.output / 'brinkman_mesh.png'}")


if __name__ == "__main__":
    try:
        main(arguments())
    except (OSError, KeyError, ValueError) as error:
        raise SystemExit(f"error: {error}" if MPI.COMM_WORLD.rank == 0 else 1) from error
