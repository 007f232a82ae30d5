"""Multigrid and the stream function beside MUMPS, and two ranks beside one.

Each case runs in a process of its own, so that its peak memory is its own. Times run from a
finished mesh to the solution, and so include assembly and all set-up.
"""

import json
import resource
import subprocess
import sys
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

import dolfinx.fem.petsc
import ufl
from dolfinx import fem

import basix_quad_elements as bqe
from forms import boundary, brinkman, flow_space, plate

DEMO_MESHES = Path(__file__).parents[1] / "demos/meshes"
ORDERINGS = {"minimum fill": 2, "nested dissection": 7}


def measure(
    levels: int,
    method: str,
    coarse: int | str = 16,
    epsilon: float = 1.0,
    viscosity: float | None = None,
    **options: Any,
) -> dict[str, float]:
    """Solve a plate, or with a viscosity a flow, on a refined perturbed square or mesh file."""
    comm = MPI.COMM_WORLD
    mesh = (
        bqe.read_mesh(coarse).mesh
        if isinstance(coarse, str)
        else bqe.create_unit_square(comm, coarse, "random")
    )
    mesh = bqe.refine(mesh, levels)
    start = perf_counter()
    x, y = ufl.SpatialCoordinate(mesh)
    if viscosity is None:
        V = fem.functionspace(mesh, bqe.zienkiewicz_element(mesh.basix_cell()))
        a, L, bc = (
            plate(V, epsilon**2, 1.0),
            x * ufl.TestFunction(V),
            bqe.clamped(V, boundary(mesh)),
        )
    else:
        V = flow_space(mesh)
        a, L = brinkman(V, viscosity, ufl.dx(degree=7)), x * y * ufl.TestFunction(V)[0]
        bc = bqe.velocity(V.sub(0), boundary(mesh))
    if method == "assembly":
        return {"seconds": assembly_seconds(fem.form(a))}
    problem = bqe.LinearProblem(a, L * ufl.dx(degree=7), [bc], method=method, petsc_options=options)  # type: ignore[arg-type]
    problem.solve()
    return {
        "seconds": perf_counter() - start,
        "iterations": problem.solver.getIterationNumber(),
        "GB": comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20,
    }


def assembly_seconds(form: fem.Form) -> float:
    """The best of a few assemblies."""
    A, times = dolfinx.fem.petsc.create_matrix(form), []
    for _ in range(8):
        MPI.COMM_WORLD.barrier()
        start = perf_counter()
        dolfinx.fem.petsc.assemble_matrix(A, form).assemble()
        times.append(perf_counter() - start)
    return min(times)


def run(
    levels: int, method: str, ranks: int = 1, repeats: int = 1, **case: Any
) -> dict[str, float]:
    """`measure` in new processes: the quickest of some repeats."""
    command = [
        str(Path(sys.executable).with_name("mpirun")),
        "-n",
        str(ranks),
        sys.executable,
        __file__,
    ]
    command.append(json.dumps({"levels": levels, "method": method} | case))
    results = [json.loads(subprocess.check_output(command)) for _ in range(repeats)]
    return min(results, key=lambda result: result["seconds"])


def show(name: str, result: dict[str, float]) -> dict[str, float]:
    """Print a result, and pass it on."""
    print(f"  {name:44}{result['seconds']:7.1f} s{result['GB']:6.2f} GB", flush=True)
    return result


def iterations() -> None:
    """Multigrid's iterations to 1e-8."""
    print("\nMultigrid iterations at 64², 128², ..., 1024² (target: at most 12)")
    for epsilon in (1.0, 2**-6, 0.0):
        counts = [run(levels, "multigrid", epsilon=epsilon)["iterations"] for levels in range(2, 7)]
        print(f"  ε = {epsilon:<10g}{counts}", flush=True)
    print("On Gmsh meshes refined 2, 3 and 4 times (target: at most 20)")
    for path in sorted(DEMO_MESHES.glob("*.msh")):
        counts = [run(k, "multigrid", coarse=str(path))["iterations"] for k in (2, 3, 4)]
        print(f"  {path.name:22}{counts}")


def plates() -> None:
    """Multigrid beside MUMPS's Cholesky, and its growth."""
    print("\nPlate, ε = 1")
    small = show("multigrid, 320²", run(5, "multigrid", coarse=10, repeats=2))
    large = show("multigrid, 1024²", run(6, "multigrid", repeats=2))
    peers = [
        show(f"MUMPS Cholesky, {name}, 1024²", run(6, "direct", mat_mumps_icntl_7=k))
        for name, k in ORDERINGS.items()
    ]
    for key, least, most in [("seconds", 3, 12), ("GB", 2, 11)]:
        gain, growth = min(peer[key] for peer in peers) / large[key], large[key] / small[key]
        print(f"  MUMPS / multigrid, {key}: {gain:.2f}   target: at least {least}")
        print(f"  10.24 times the cells, {key}: {growth:.1f}   target: at most {most}")


def flows() -> None:
    """The stream function beside MUMPS on the saddle-point system."""
    print("\nBrinkman at 512² (target: the saddle point takes at least 5 times as long)")
    for viscosity in (1.0, 2**-12, 0.0):
        results = {
            name: show(
                f"ν = {viscosity:g}, {name}", run(5, method, viscosity=viscosity, pc_type=pc)
            )
            for name, method, pc in [
                ("stream function, multigrid", "multigrid", "mg"),
                ("stream function, Cholesky", "stream_function", "cholesky"),
                ("saddle point, MUMPS LDLᵀ", "direct", "cholesky"),
                ("saddle point, MUMPS LU", "direct", "lu"),
            ]
        }
        ours, _, symmetric, general = (result["seconds"] for result in results.values())
        print(f"  LDLᵀ / multigrid: {symmetric / ours:.2f}, LU / multigrid: {general / ours:.2f}")


def two_ranks() -> None:
    """The gain from a second rank."""
    print("\nOne rank / two ranks, plate at 512²")
    for method, target in [("assembly", 1.7), ("multigrid", 1.5)]:
        one, two = (run(5, method, ranks, repeats=3)["seconds"] for ranks in (1, 2))
        print(
            f"  {method:12}{one:6.2f} s / {two:.2f} s = {one / two:.2f}   target: at least {target}"
        )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        outcome = measure(**json.loads(sys.argv[1]))
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(outcome))
    else:
        # Compile everything first.
        run(1, "multigrid"), run(1, "multigrid", viscosity=1.0)
        for benchmark in (iterations, plates, flows, two_ranks):
            benchmark()
