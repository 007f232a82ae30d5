"""What recovery costs, as a share of the direct solve before it. Run on one rank and one thread."""

import argparse
import time
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import dolfinx
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import basix_quad_elements as bqe

CALLS: dict[str, Callable[[fem.Function], fem.Function]] = {
    "recover_hessian": bqe.recover_hessian,
    "error_indicator": bqe.error_indicator,
    "bending_moments": partial(bqe.bending_moments, D=1.0, nu=0.3),
    "shear_forces": partial(bqe.shear_forces, D=1.0, nu=0.3),
}
#: The cells along a side at each degree.
SIZES = {2: 96, 3: 64, 4: 48, 5: 48}


def solve(W: fem.FunctionSpace) -> fem.Function:
    """Build, assemble and factorise a clamped plate."""
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    W.mesh.topology.create_connectivity(1, 2)
    bc = bqe.clamped(W, dolfinx.mesh.exterior_facet_indices(W.mesh.topology))
    a = inner(grad(grad(u)), grad(grad(v))) * dx
    return bqe.LinearProblem(a, inner(1.0, v) * dx, [bc]).solve()


def best_time(work: Callable[[], object], repeats: int) -> float:
    """The least processor time of some runs, of which the first may compile."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    """Print a row for each degree."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    print("| Degree | Cells | Solve (ms) |", " | ".join(CALLS), "|")
    print("|---" * (3 + len(CALLS)) + "|")
    for degree, n in SIZES.items():
        mesh = bqe.create_unit_square(MPI.COMM_SELF, n, "random")
        W = fem.functionspace(mesh, bqe.zienkiewicz_element(mesh.basix_cell(), degree=degree))
        w, seconds = solve(W), best_time(partial(solve, W), repeats)
        shares = [best_time(partial(call, w), repeats) / seconds for call in CALLS.values()]
        print(f"| {degree} | {n}² | {1e3 * seconds:.0f} |", *(f"{s:.2f} |" for s in shares))


if __name__ == "__main__":
    main()
