"""The effective permeability of rock that changes from cell to cell, beside Raviart-Thomas."""

from time import perf_counter

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from basix.ufl import _ElementBase
from dolfinx import fem
from ufl import div, ds, dx, inner

import basix_quad_elements as bqe

#: Blocks of rock along a side, and the standard deviation of the logarithm of their permeability.
BLOCKS, SPREAD = 16, 2.0
PERMEABILITY = np.exp(np.random.default_rng(0).normal(0, SPREAD, (BLOCKS, BLOCKS)))


def effective(n: int, velocity: _ElementBase, pressure: _ElementBase) -> tuple[float, float]:
    """The seconds and the flux of Darcy flow through the unit square, under a unit drop."""
    mesh = bqe.create_unit_square(MPI.COMM_SELF, n)
    start = perf_counter()
    drag = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    drag.interpolate(lambda x: 1 / PERMEABILITY[tuple((x[:2] * BLOCKS).astype(int))])
    Z = fem.functionspace(mesh, basix.ufl.mixed_element([velocity, pressure]))
    (u, p), (v, q) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    a = (drag * inner(u, v) - p * div(v) - q * div(u)) * dx
    L = (ufl.SpatialCoordinate(mesh)[0] - 1) * inner(ufl.FacetNormal(mesh), v) * ds
    sides = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] * (1 - x[1]) == 0)
    if velocity.is_custom_element:
        walls = bqe.slip(Z.sub(0), sides)
    else:
        walls = fem.dirichletbc(fem.Function(Z), fem.locate_dofs_topological(Z.sub(0), 1, sides))
    z = bqe.LinearProblem(a, L, [walls]).solve()
    return perf_counter() - start, fem.assemble_scalar(fem.form(z[0] * dx))


def main() -> None:
    """Print each method's time and flux. The fluxes rise towards the true one."""

    def stock(degree: int) -> tuple[_ElementBase, _ElementBase]:
        pair = (("RT", degree), ("DG", degree - 1))
        velocity, pressure = (basix.ufl.element(name, "quadrilateral", k) for name, k in pair)
        return velocity, pressure

    def ours(degree: int) -> tuple[_ElementBase, _ElementBase]:
        return bqe.brinkman_element(degree=degree), bqe.pressure_element(degree=degree - 1)

    print(f"\nDarcy flow through {BLOCKS}² blocks of random rock: cells, seconds and flux")
    for name, pair, sizes in [
        ("Raviart-Thomas, lowest order", stock(1), (16, 32, 64, 128)),
        ("this package, degree 1", ours(1), (16, 32, 64, 128, 256)),
        ("this package, degree 3", ours(3), (16, 32, 64)),
    ]:
        for n in sizes:
            seconds, flux = min(effective(n, *pair) for _ in range(2))
            print(f"  {name:30}{n:4}²{seconds:8.3f}{flux:9.4f}")


if __name__ == "__main__":
    main()
