"""Bend a Kirchhoff plate of any shape.

    D Δ²w = q,    D = E t³ / (12 (1 − ν²)),    M = −D ((1 − ν) ∇²w + ν Δw I),    Q = div M

Without support options the whole boundary is clamped. With any, edges that are not named are free.
The default material has D = 1. The estimated error is that of ∇²w, and so of the moments, in the
mean square. At point loads and singular corners, moments and shear grow with every refinement.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from petsc4py import PETSc
from ufl import div, dx, grad, inner

import basix_quad_elements as bqe

SUPPORTS: dict[str, Callable[..., fem.DirichletBC]] = {
    "clamped": bqe.clamped,
    "simply_supported": bqe.simply_supported,
    "symmetry": bqe.symmetry,
}


def arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--mesh", default=Path(__file__).parent / "meshes/plate_with_hole.msh", help="a mesh file"
    )
    parser.add_argument("--tags", nargs="+", help="files of tags, for XDMF and DOLFIN XML")
    parser.add_argument("--degree", type=int, default=2, choices=range(2, 6), help="the element's")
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
    parser.add_argument("--young", type=float, default=10920.0, help="Young's modulus E")
    parser.add_argument("--poisson", type=float, default=0.3, help="Poisson's ratio ν")
    parser.add_argument("--thickness", type=float, default=0.1, help="thickness t")
    parser.add_argument("--load", type=float, default=1.0, help="uniform load q")
    parser.add_argument(
        "--point-load",
        type=float,
        nargs=3,
        action="append",
        default=[],
        metavar=("X", "Y", "P"),
        help="add a point load",
    )
    for name in SUPPORTS:
        parser.add_argument(
            "--" + name.replace("_", "-"),
            nargs="+",
            action="extend",
            default=[],
            metavar="GROUP",
            help="edges by name or tag, or 'all'",
        )
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
    args = parser.parse_args()
    if not (args.young > 0 and args.thickness > 0 and -1 < args.poisson <= 0.5):
        parser.error("E and t must be positive, and ν above -1 and at most 0.5")
    if args.tolerance is not None and not args.tolerance > 0:
        parser.error("the tolerance must be positive")
    return args


def solve(
    data: MeshData, rigidity: float, args: argparse.Namespace
) -> tuple[bqe.LinearProblem, dict[str, fem.DirichletBC]]:
    """The solved problem on one mesh, and its supports by name."""
    mesh = data.mesh
    W = fem.functionspace(mesh, bqe.zienkiewicz_element(mesh.basix_cell(), degree=args.degree))
    if not args.tolerance:
        PETSc.Sys.Print(f"Solving for {W.dofmap.index_map.size_global} unknowns")

    D, nu, q = (
        fem.Constant(mesh, PETSc.ScalarType(c)) for c in (rigidity, args.poisson, args.load)
    )
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    bending = (1 - nu) * inner(grad(grad(u)), grad(grad(v))) + nu * inner(
        div(grad(u)), div(grad(v))
    )
    L = inner(q, v) * dx
    for x, y, force in args.point_load:
        L += bqe.point_load(v, (x, y), force)

    supports = {
        f"{name} ({kind.replace('_', ' ')})": make(W, bqe.group(data, name))
        for kind, make in SUPPORTS.items()
        for name in vars(args)[kind]
    }
    if not supports:
        mesh.topology.create_connectivity(1, 2)
        boundary = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        supports = {"the boundary (clamped)": bqe.clamped(W, boundary)}
    problem = bqe.LinearProblem(D * bending * dx, L, bcs=list(supports.values()))
    problem.solve()
    return problem, supports


def at_vertices(field: fem.Function) -> np.ndarray:
    """A field's values at the corners of this rank's cells."""
    corners = fem.Function(fem.functionspace(field.function_space.mesh, ("DG", 1, field.ufl_shape)))
    corners.interpolate(field)
    return corners.x.array.real.reshape(-1, *field.ufl_shape)


def main(args: argparse.Namespace) -> None:
    """Solve, refine if need be, report and draw."""
    data = bqe.read_mesh(args.mesh, MPI.COMM_WORLD, tags=args.tags)
    if args.curved:
        data = bqe.curve(data, args.curved)
    data = bqe.refine(data, args.refine, curved=bool(args.tolerance or args.curved))
    rigidity = args.young * args.thickness**3 / (12 * (1 - args.poisson**2))
    while True:
        problem, supports = solve(data, rigidity, args)
        w, W = problem.u, problem.u.function_space
        error, unknowns = bqe.error_indicator(w), W.dofmap.index_map.size_global
        PETSc.Sys.Print(f"Estimated relative error with {unknowns} unknowns: {error.relative:.2e}")
        if not args.tolerance or error.relative <= args.tolerance:
            break
        if unknowns > args.max_unknowns:
            PETSc.Sys.Print(f"Stopped past {args.max_unknowns} unknowns, short of the tolerance")
            break
        data = bqe.refine(data, cells=bqe.mark(error, 0.7), curved=True)

    comm = data.mesh.comm
    M = bqe.bending_moments(w, rigidity, args.poisson)
    Q = bqe.shear_forces(w, rigidity, args.poisson)
    PETSc.Sys.Print(f"Rigidity D: {rigidity:.6e}")
    for name, values in [
        ("deflection", w.x.array[bqe.named_dofs(W, "value").indices]),
        ("principal moment", np.linalg.eigvalsh(at_vertices(M))),
        ("shear force", np.linalg.norm(at_vertices(Q), axis=1)),
    ]:
        largest = comm.allreduce(abs(values).max(initial=0), MPI.MAX)
        PETSc.Sys.Print(f"Largest {name} at a vertex: {largest:.6e}")

    reactions = {name: problem.reactions(bc).total.real for name, bc in supports.items()}
    for name, force in reactions.items():
        PETSc.Sys.Print(f"Reaction of {name}: {force:.6e}")
    area = comm.allreduce(fem.assemble_scalar(fem.form(1 * dx(data.mesh)))).real
    load = args.load * area + sum(force for _, _, force in args.point_load)
    PETSc.Sys.Print(f"Sum of reactions: {sum(reactions.values()):.6e} (statics {-load:z.6e})")

    fields = {"deflection": w, "moments": M, "shear": Q, "error": error}
    bqe.write_vtk(args.output / "plate.vtu", fields)
    bqe.plot(w, args.output / "plate.png", title="Deflection")
    PETSc.Sys.Print(f"Wrote {args.output / 'plate.png'} and {args.output / 'plate.vtu'}")
    if args.tolerance:
        bqe.plot(data, args.output / "plate_mesh.png", title="The last mesh")
        PETSc.Sys.Print(f"Drew the last mesh in {args.output / 'plate_mesh.png'}")


if __name__ == "__main__":
    try:
        main(arguments())
    except (OSError, KeyError, ValueError) as error:
        raise SystemExit(f"error: {error}" if MPI.COMM_WORLD.rank == 0 else 1) from error
