"""What one band of flat or thin cells does to a plate's deflection, at each degree.

A clamped unit square under unit load has 16 × 16 cells, and a band of poor ones across it at
y = 3/8. Each figure is the relative error of the deflection at the centre.
"""

import warnings
from collections.abc import Callable

from mpi4py import MPI

import meshio
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import Mesh

import basix_quad_elements as bqe
from forms import boundary, hessian

N, BAND_ROW = 16, 6
EXACT = 1.265319088e-3
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
DEGREES = (2, 3, 4, 5)
ANGLES = (135, 150, 160, 165, 170, 175, 178, 179, 179.9)
ASPECTS = (2, 10, 30, 100, 300, 1e3, 3e3, 1e4, 1e5)


def lattice(band: float = 0, shift: float = 0) -> np.ndarray:
    """Rows of points, in cell widths: a band of some height, above which the rows are shifted."""
    heights = np.insert(np.arange(N + 1.0), BAND_ROW + 1, [BAND_ROW + band] if band else [])
    points = np.stack(np.meshgrid(np.arange(N + 1.0), heights), axis=-1)
    points[BAND_ROW + 1 :, 1:-1, 0] += shift
    return points


def flat_corners(angle: float) -> np.ndarray:
    """Every second vertex of a row moves towards a cell's diagonal."""
    points = lattice()
    points[BAND_ROW, 1:-1:2] += (1 - 1 / np.tan(np.radians(angle / 2))) / 2
    return points


def flat_parallelograms(angle: float) -> np.ndarray:
    """A sheared band."""
    return lattice(np.tan(np.radians(180 - angle)) / 2, 0.5)


def flat_triangles(angle: float) -> np.ndarray:
    """The same band, to be cut along its short diagonals."""
    return flat_parallelograms(90 + angle / 2)


def mesh_of(points: np.ndarray, cell: str) -> Mesh:
    """Join rows of points into quadrilaterals or triangles."""
    index = np.arange(points.size // 2).reshape(points.shape[:2])
    rows = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], axis=-1)
    rows = rows.reshape(-1, 4) if cell == "quad" else rows[..., [0, 1, 3, 1, 2, 3]].reshape(-1, 3)
    return bqe.read_mesh(meshio.Mesh(points.reshape(-1, 2) / N, {cell: rows}), MPI.COMM_SELF).mesh


def deflection(mesh: Mesh, degree: int) -> float:
    """Solve with DOLFINx's own class, which returns whatever it gets."""
    W = fem.functionspace(mesh, bqe.zienkiewicz_element(mesh.basix_cell(), degree=degree))
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    a, bcs = ufl.inner(hessian(u), hessian(v)) * ufl.dx, [bqe.clamped(W, boundary(mesh))]
    problem = LinearProblem(a, v * ufl.dx, bcs=bcs, petsc_options_prefix="band_", petsc_options=LU)
    return float(bqe.evaluate(problem.solve(), (0.5, 0.5)))


def table(title: str, cell: str, make: Callable[[float], np.ndarray], sizes: tuple) -> None:
    """Print a row for each degree."""
    print(f"\n{title:24}" + "".join(f"{size:9g}" for size in sizes))
    meshes = [mesh_of(make(size), cell) for size in sizes]
    for degree in DEGREES:
        errors = "".join(f"{deflection(mesh, degree) / EXACT - 1:9.1e}" for mesh in meshes)
        print(f"{f'  degree {degree}':24}{errors}", flush=True)


def thin(aspect: float) -> np.ndarray:
    """A band of rectangles."""
    return lattice(1 / aspect)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*may be far off")
    table("Flat triangles", "triangle", flat_triangles, ANGLES)
    table("Flat parallelograms", "quad", flat_parallelograms, ANGLES)
    table("One flat corner each", "quad", flat_corners, ANGLES)
    table("Thin rectangles", "quad", thin, ASPECTS)
    table("Thin right triangles", "triangle", thin, ASPECTS)
