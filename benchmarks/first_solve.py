"""A first solve beside that of another checkout of this package, such as an earlier release.

Usage: first_solve.py [OTHER_CHECKOUT]. Each runs in a process of its own, and they take turns.
The time runs from the forms to the solution, on a new mesh, with the compiled forms in the cache.
"""

import os
import subprocess
import sys
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import basix_quad_elements as bqe
from forms import boundary, hessian

#: The kind of problem, the scalar's degree, the cells along a side, and the method.
CASES = [
    ("plate", 2, 16, "direct"),
    ("plate", 2, 64, "direct"),
    ("plate", 2, 128, "direct"),
    ("plate", 4, 32, "direct"),
    ("plate", 2, 256, "multigrid"),
    ("flow", 2, 64, "direct"),
    ("flow", 2, 128, "multigrid"),
]
TURNS = 7


def seconds(kind: str, degree: int, n: int, method: str) -> float:
    """Make a problem and solve it."""
    mesh = bqe.refine(bqe.create_unit_square(MPI.COMM_SELF, n // 4, "random"), 2)
    if kind == "plate":
        W = fem.functionspace(mesh, bqe.zienkiewicz_element(degree=degree))
        u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
        a, L, bc = inner(hessian(u), hessian(v)) * dx, v * dx, bqe.clamped(W, boundary(mesh))
    else:
        pair = [bqe.brinkman_element(degree=degree - 1), bqe.pressure_element(degree=degree - 2)]
        Z = fem.functionspace(mesh, basix.ufl.mixed_element(pair))
        (u, p), (v, q) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
        a = (inner(grad(u), grad(v)) + inner(u, v) - p * div(v) - q * div(u)) * dx
        L, bc = ufl.SpatialCoordinate(mesh)[1] * v[0] * dx, bqe.velocity(Z.sub(0), boundary(mesh))
    start = perf_counter()
    bqe.LinearProblem(a, L, [bc], method=method).solve()  # type: ignore[arg-type]
    return perf_counter() - start


def compare(checkouts: list[Path]) -> None:
    """Print each case's median time in each checkout, and the first's over the last's."""
    workers = [
        subprocess.Popen(
            [sys.executable, __file__, "--worker"],
            env=os.environ | {"PYTHONPATH": str(checkout)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for checkout in checkouts
    ]

    def ask(worker: subprocess.Popen[str], case: int) -> float:
        assert worker.stdin is not None and worker.stdout is not None
        print(case, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    for i, (kind, degree, n, method) in enumerate(CASES):
        times = np.median([[ask(w, i) for w in workers] for _ in range(TURNS + 1)][1:], axis=0)
        columns = "".join(f"{1e3 * time:10.1f} ms" for time in times)
        print(f"{kind:6}degree {degree}{n:5}² {method:10}{columns}{times[0] / times[-1]:7.2f}")
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    if sys.argv[1:] == ["--worker"]:
        for line in sys.stdin:
            print(seconds(*CASES[int(line)]), flush=True)
    else:
        compare([Path(__file__).parents[1], *map(Path, sys.argv[1:])])
