"""Where accuracy goes: nearly flat corners, thin cells, and round-off on fine meshes."""

import warnings
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.core.expr import Expr

import basix_quad_elements as bqe
from forms import boundary, bump, bump_load, hessian, norm, plate


def solve(mesh: Mesh, load: Expr, exact: Expr, **options: Any) -> fem.Function:
    """A plate clamped to a known solution."""
    W = fem.functionspace(mesh, bqe.zienkiewicz_element())
    L = load * ufl.TestFunction(W) * ufl.dx(degree=7)
    return bqe.LinearProblem(
        plate(W, 1.0, 0.0), L, [bqe.clamped(W, boundary(mesh), exact)], **options
    ).solve()


def patch_test(mesh: Mesh, **options: Any) -> tuple[float, float]:
    """The relative errors of a quadratic and of its Hessian, which are round-off alone."""
    x, y = ufl.SpatialCoordinate(mesh)
    exact = x * x + x * y + 2 * y * y
    w = solve(mesh, fem.Constant(mesh, 0.0), exact, **options)
    return norm(w - exact) / norm(exact), norm(hessian(w - exact)) / norm(hessian(exact))


def flat_corners() -> None:
    """Move one vertex of a uniform 16² mesh towards a cell's diagonal."""
    print("\nOne flat corner: angle, errors of sin²πx sin²πy and its Hessian, Hessian round-off")
    for angle in (90, 150, 170, 175, 178, 179, 179.9, 179.99):
        mesh = bqe.create_unit_square(MPI.COMM_SELF, 16)
        x = mesh.geometry.x
        x[np.isclose(x[:, :2], 0.5).all(axis=1), :2] += (1 - 1 / np.tan(np.radians(angle / 2))) / 32
        try:
            error = solve(mesh, bump_load(mesh), bump(mesh)) - bump(mesh)
            errors = norm(error), norm(hessian(error)), patch_test(mesh)[1]
            print(f"  {angle:7}°" + "".join(f"{value:10.2e}" for value in errors))
        except RuntimeError as failure:
            print(f"  {angle:7}°  {failure}")


def thin_cells() -> None:
    """Squash a 16² mesh."""
    print("\nThin cells: aspect ratio, Hessian round-off on rectangles and on perturbed cells")
    for aspect in (1e1, 1e2, 1e3, 1e4, 1e5, 1e6):
        meshes = [
            bqe.create_unit_square(MPI.COMM_SELF, 16, family)
            for family in ("rectangular", "random")
        ]
        for mesh in meshes:
            mesh.geometry.x[:, 1] /= aspect
        print(f"  {aspect:8.0e}" + "".join(f"{patch_test(mesh)[1]:10.1e}" for mesh in meshes))


def fine_meshes() -> None:
    """Round-off beside the discretisation error."""
    print("\nFine meshes: relative errors of w and its Hessian, from round-off and in all")
    for n in (128, 256, 512):
        mesh = bqe.create_unit_square(MPI.COMM_SELF, n, "random")
        exact = bump(mesh)
        error = solve(mesh, bump_load(mesh), exact) - exact
        total = norm(error) / norm(exact), norm(hessian(error)) / norm(hessian(exact))
        print(
            f"  {n:5}²" + "".join(f"{value:10.1e}" for value in (*patch_test(mesh), *total)),
            flush=True,
        )


def cantilever(mesh: Mesh, degree: int = 4, contrast: float = 1.0) -> str:
    """The errors of a beam's tip deflection and of its reaction, if its outer half is stiffer."""
    W = fem.functionspace(mesh, bqe.zienkiewicz_element(mesh.basix_cell(), degree=degree))
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    D = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    D.interpolate(lambda x: np.where(x[0] > 0.5, contrast, 1))
    wall = bqe.clamped(W, dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] == 0))
    problem = bqe.LinearProblem(D * ufl.inner(hessian(u), hessian(v)) * ufl.dx, v * ufl.dx, [wall])
    width = mesh.comm.allreduce(mesh.geometry.x[:, 1].max(), MPI.MAX)
    tip = bqe.evaluate(problem.solve(), (1, width)) * 128 / (15 + 1 / contrast)
    return f"{abs(tip - 1):10.0e}{abs(problem.reactions(wall).total / width + 1):10.0e}"


def cantilevers() -> None:
    """Where the rounded matrix has lost some of its digits, or all."""
    comm, say = MPI.COMM_WORLD, PETSc.Sys.Print
    say("\nCantilevers: relative errors of the tip's deflection and of the reaction")
    first = bqe.create_unit_square(comm, 4)
    for rounds in (12, 20, 24, 28):
        say(
            f"  {rounds} rounds at a corner" + cantilever(bqe.refine(first, rounds, towards=(1, 1)))
        )
    for contrast in (1e7, 1e9):
        say(f"  {contrast:.0e} times stiffer  " + cantilever(bqe.refine(first, 3), 4, contrast))
    corners, cell = [(0, 0), (1, 1 / 2000)], dolfinx.mesh.CellType.quadrilateral
    strip = dolfinx.mesh.create_rectangle(comm, corners, (4000, 2), cell)
    say("  4,000 × 2 cells      " + cantilever(strip))
    say("  128² cells, degree 5 " + cantilever(bqe.create_unit_square(comm, 128, "random"), 5))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*may be far off")
    cantilevers()
    if MPI.COMM_WORLD.size == 1:
        flat_corners()
        thin_cells()
        fine_meshes()
