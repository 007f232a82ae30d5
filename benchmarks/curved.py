"""Curved cells: the time to the moment along a hole, beside NGSolve, and their cost in assembly.

The plate is the ring 0.4 < r < 1, clamped outside, free inside and uniformly loaded. The error is
the worst of M_θθ at nine points on each edge of the hole. Each code gets its best degree and mesh.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from time import perf_counter

from mpi4py import MPI

import basix.ufl
import dolfinx
import ngsolve
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import div, dx, grad, inner

import basix_quad_elements as bqe
import ngsolve_peer
from assembly import assembler, seconds
from forms import hessian, plate

HOLE, NU, GOALS = 0.4, 0.3, (1e-3, 1e-4)
#: Candidates take turns so many times, since a machine's speed drifts. Those that need HOPELESS
#: times as long as their rivals drop out.
ROUNDS, HOPELESS = 15, 2.5
#: Makes a mesh, solves on it, and gives the seconds of the solve and the moments along the hole.
type Run = Callable[[], tuple[float, NDArray[np.float64]]]
#: Named runs on ever finer meshes.
type Ladder = list[tuple[str, Run]]


def exact_moment() -> float:
    """M_θθ at the hole, from w′ = r³/16 − (a²/4) r log r + A r + B/r, which has no shear there."""
    a = HOLE
    slope, bend = a**2 * (1 / 16 - np.log(a) / 4), -(a**2) * (1 / 16 + np.log(a) / 4)
    A, B = np.linalg.solve([[1, 1], [1 + NU, (NU - 1) / a**2]], [-1 / 16, -bend - NU * slope])
    return float(-(slope + A + B / a**2 + NU * (bend + A - B / a**2)))


def radii(rows: int) -> NDArray[np.float64]:
    """The circles between the rows of cells, which keep their shape from the hole to the rim."""
    return np.geomspace(HOLE, 1, rows + 1)


def ring(rows: int, sides: int, degree: int) -> Mesh:
    """Rows of quadrilaterals, whose edges on the two circles are curved."""
    z = np.outer(radii(rows), np.exp(2j * np.pi * np.arange(sides) / sides)).ravel()
    index = np.arange(len(z)).reshape(-1, sides)
    ahead = np.roll(index, -1, axis=1)
    cells = np.stack([index[:-1], index[1:], ahead[:-1], ahead[1:]], axis=-1).reshape(-1, 4)
    domain = ufl.Mesh(basix.ufl.element("Q", "quadrilateral", 1, shape=(2,)))
    polygon = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, domain, np.c_[z.real, z.imag])

    def onto(x: NDArray[np.float64]) -> NDArray[np.float64]:
        r = np.hypot(x[0], x[1])
        return x / r * np.where(r < (HOLE + 1) / 2, HOLE, 1)

    return bqe.curve(polygon, degree, onto=onto)


def ours(rows: int, sides: int, degree: int, recover: bool) -> tuple[float, NDArray[np.float64]]:
    """With default options, on geometry of degree 4. The moments are raw or recovered."""
    mesh = ring(rows, sides, 4)
    rim = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.hypot(x[0], x[1]) > 0.99)
    start = perf_counter()
    W = fem.functionspace(mesh, bqe.zienkiewicz_element(degree=degree))
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = ((1 - NU) * inner(hessian(u), hessian(v)) + NU * div(grad(u)) * div(grad(v))) * dx
    w = bqe.LinearProblem(a, v * dx, [bqe.clamped(W, rim)]).solve()
    M = (
        bqe.bending_moments(w, 1, NU)
        if recover
        else -(1 - NU) * hessian(w) - NU * div(grad(w)) * ufl.Identity(2)
    )
    elapsed = perf_counter() - start

    x = ufl.SpatialCoordinate(mesh)
    hoop = inner(M * ufl.perp(x), ufl.perp(x)) / inner(x, x)
    # The first row of cells has its reference edge X = 0 on the hole.
    points = np.column_stack([np.zeros(9), np.linspace(0, 1, 9)])
    cells = np.arange(rows * sides, dtype=np.int32)
    r, values = (
        fem.Expression(ufl.as_vector([inner(x, x) ** 0.5, hoop]), points).eval(mesh, cells).T
    )
    found = values[np.isclose(r, HOLE, rtol=1e-3)]
    if len(found) != 9 * sides:
        raise RuntimeError("the samples miss the hole")
    return elapsed, found


def theirs(make: Callable[[int], ngsolve.Mesh], order: int) -> tuple[float, NDArray[np.float64]]:
    """With geometry of the deflection's order."""
    return ngsolve_peer.ring_plate(make(order), order, NU, HOLE)


def grids(rows: list[int], sides: list[int]) -> list[tuple[int, int]]:
    """All pairs, from the fewest cells to the most."""
    return sorted(product(rows, sides), key=lambda pair: pair[0] * pair[1])


def our_ladder(degree: int, recover: bool) -> Ladder:
    """One degree's runs."""
    rows, sides = ([2, 3, 4], [12, 16, 20, 24]) if degree == 5 else ([4, 8, 12], [24, 32, 48])
    name = f"degree {degree}, {'recovered' if recover else 'raw'}"
    return [
        (f"{name}, {n} × {m}", partial(ours, n, m, degree, recover)) for n, m in grids(rows, sides)
    ]


def own_ladder(order: int) -> Ladder:
    """One order's runs on Netgen's meshes."""
    meshes = {
        s: partial(ngsolve_peer.own_ring, HOLE, s) for s in (0.5, 1, 1.25, 1.5, 1.75, 2, 2.5, 3)
    }
    return [
        (f"order {order}, curvaturesafety {s}", partial(theirs, make, order))
        for s, make in meshes.items()
    ]


def polar_ladder(order: int) -> Ladder:
    """One order's runs on polar meshes, on which the solution varies in one direction only."""
    meshes = {
        (n, m): partial(ngsolve_peer.polar_ring, radii(n), m)
        for n, m in grids([1, 2, 3, 4, 5], [3, 4, 6])
    }
    return [
        (f"order {order}, {n} × {m}", partial(theirs, make, order))
        for (n, m), make in meshes.items()
    ]


def candidates(ladders: list[Ladder]) -> dict[str, tuple[Run, float, float]]:
    """The first run of each ladder that meets each goal, with its seconds and its error."""
    found, exact = {}, exact_moment()
    for ladder in ladders:
        goals = list(GOALS)
        for name, run in ladder:
            time, moments = run()
            if (error := float(abs(moments / exact - 1).max())) <= goals[0]:
                found[name] = run, min(time, run()[0]), error
                goals = [goal for goal in goals if goal < error]
            if not goals:
                break
    return found


def time_to_moment() -> None:
    """Print each code's least time to each goal."""
    orders = range(4, 11)
    codes = {
        "this package": candidates([our_ladder(*how) for how in product((4, 5), (False, True))]),
        "NGSolve, Netgen's triangles": candidates([own_ladder(order) for order in orders]),
        "NGSolve, polar cells": candidates([polar_ladder(order) for order in orders]),
    }

    def fastest(code: str, goal: float) -> tuple[float, str, float]:
        return min((time, name, e) for name, (_, time, e) in codes[code].items() if e <= goal)

    for _, (code, runs) in product(range(ROUNDS), codes.items()):
        for name, (run, time, error) in runs.items():
            if any(error <= goal and time < HOPELESS * fastest(code, goal)[0] for goal in GOALS):
                runs[name] = run, min(time, run()[0]), error
    for goal in GOALS:
        print(f"\nSeconds to an error of {goal:g} in the moment along the hole")
        for code in codes:
            time, name, error = fastest(code, goal)
            ratio = time / fastest("this package", goal)[0]
            print(f"  {code:30}{time:7.4f} s, {ratio:5.2f} times ours  ({name}: {error:.1e})")


def assembly_cost() -> None:
    """Print the time of a plate's matrix with curved boundary cells, over that with none."""
    straight = bqe.create_unit_square(MPI.COMM_SELF, 64, "random")
    x = straight.geometry.x[:, :2]
    x += 0.2 * (x - 0.5) * np.sin(np.pi * x[:, ::-1])
    meshes = straight, bqe.curve(straight)
    print("\nAssembly on 64² cells, µs a cell: straight, and with the boundary's cells curved")
    for degree in 2, 4, 5:
        spaces = (fem.functionspace(m, bqe.zienkiewicz_element(degree=degree)) for m in meshes)
        actions = [assembler(fem.form(plate(W, 1.0, 0.0, dx))) for W in spaces]
        plain, bent = np.min([list(map(seconds, actions)) for _ in range(ROUNDS)], axis=0) / 64**2
        print(f"  degree {degree}{1e6 * plain:8.2f}{1e6 * bent:8.2f}, {bent / plain:5.2f} times")


if __name__ == "__main__":
    time_to_moment()
    assembly_cost()
