"""Vibration and buckling of a clamped square plate.

Vibration:  Δ²w = λ w          Buckling under uniform compression:  Δ²w = −λ Δw
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import dx, grad, inner

import basix_quad_elements as bqe

#: Vibration eigenvalues 1, 2 and 4, and the first buckling load.
PUBLISHED = np.array([1294.93397959, 5386.65658, 11710.811238, 52.344691168])


def solve(n: int, degree: int = 2) -> tuple[np.ndarray, dict[str, fem.Function]]:
    """The four eigenvalues on a perturbed n × n mesh, and their mass-normalised modes."""
    mesh = bqe.create_unit_square(MPI.COMM_WORLD, n, "random")
    W = fem.functionspace(mesh, bqe.zienkiewicz_element(degree=degree))
    mesh.topology.create_connectivity(1, 2)
    bcs = [bqe.clamped(W, dolfinx.mesh.exterior_facet_indices(mesh.topology))]
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    bending = inner(grad(grad(u)), grad(grad(v))) * dx

    squared_frequencies, shapes = bqe.EigenProblem(bending, inner(u, v) * dx, bcs).solve(4)
    loads, buckles = bqe.EigenProblem(bending, inner(grad(u), grad(v)) * dx, bcs).solve(1)
    modes = {f"vibration_{i + 1}": shapes[i] for i in (0, 1, 3)} | {"buckling": buckles[0]}
    return np.append(squared_frequencies[[0, 1, 3]], loads), modes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--n", type=int, nargs="+", default=[16, 32, 64], help="cells along a side")
    parser.add_argument("--degree", type=int, default=2, choices=range(2, 6), help="the element's")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
    args = parser.parse_args()

    PETSc.Sys.Print(
        f"{'':10}" + "".join(f"{name:>24}" for name in ("λ1", "λ2", "λ4", "buckling load"))
    )
    for n in args.n:
        values, modes = solve(n, args.degree)
        cells = (
            f"{value:.4f} ({value / exact - 1:+.3%})"
            for value, exact in zip(values, PUBLISHED, strict=True)
        )
        PETSc.Sys.Print(f"{f'n = {n}':10}" + "".join(f"{cell:>24}" for cell in cells))
    PETSc.Sys.Print(f"{'published':10}" + "".join(f"{value:24.4f}" for value in PUBLISHED))

    bqe.write_vtk(args.output / "plate_modes.vtu", modes)
    bqe.plot(modes["vibration_4"], args.output / "plate_modes.png", title="Fourth vibration mode")
    PETSc.Sys.Print(f"Wrote plate_modes.png and plate_modes.vtu in {args.output}")
