"""Plates and flows on the ring 0.4 < r < 1, against their exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import basix_quad_elements as bqe
from basix_quad_elements.mesh.parts import parts
from curved import HOLE, POISSON, couette, derivatives, loaded_ring, rims, ring
from problems import flow_forms, flow_space, integral, norm, plate_forms, real_only, scalar_space

pytestmark = real_only


def relative_error(found, exact, weights):
    """Both are (cells, entries, points)."""
    return np.sqrt(
        np.sum((found - exact) ** 2 * weights[:, None]) / np.sum(exact**2 * weights[:, None])
    )


def plate_errors(cell, k, p, n, support=bqe.clamped, **options):
    """The relative errors of the Hessian and of the deflection's integral, with a free hole."""
    mesh = ring(cell, p, n, comm=MPI.COMM_SELF, **options)
    W = scalar_space(mesh, k)
    a, L = plate_forms(W, poisson=POISSON)
    w = bqe.LinearProblem(a, L, [support(W, rims(mesh)[1])]).solve()

    geometry = parts(mesh)[0].geometry()
    points, weights = geometry.quadrature(5)
    x, y = np.moveaxis(geometry.push_forward(points), -1, 0)
    r = np.hypot(x, y)
    _, slope, curvature = loaded_ring(r, support)
    twist = (curvature - slope / r) / r**2
    exact = np.stack(
        [slope / r + twist * x * x, *[twist * x * y] * 2, slope / r + twist * y * y], 1
    )
    hessian = derivatives(W, w.x.array, points, 2)[..., 0][:, [3, 4, 4, 5]]
    t, gauss = np.polynomial.legendre.leggauss(30)
    r = HOLE + (1 - HOLE) * (t + 1) / 2
    volume = np.pi * (1 - HOLE) * gauss @ (r * loaded_ring(r, support)[0])
    return relative_error(hessian, exact, weights), abs(integral(ufl.action(L, w)) / volume - 1)


def stokes(mesh, k):
    """The space, and the forms of a flow under a force that is a gradient."""
    Z = flow_space(mesh, k - 1)
    return Z, flow_forms(Z, alpha=0.0, force=ufl.grad(potential(mesh)))


def potential(mesh):
    return ufl.sin(3 * ufl.SpatialCoordinate(mesh)[0])


def couette_errors(cell, k, p, n, **options):
    """Those of the velocity's gradient, the pressure and the torque, and the divergence."""
    mesh = ring(cell, p, n, comm=MPI.COMM_SELF, **options)
    Z, forms = stokes(mesh, k)
    exact, (inner, outer) = couette(ufl.SpatialCoordinate(mesh)), rims(mesh)
    bcs = [bqe.velocity(Z.sub(0), inner, couette), bqe.velocity(Z.sub(0), outer)]
    problem = bqe.LinearProblem(*forms, bcs)
    u, pressure = ufl.split(problem.solve())
    gradient = ufl.grad(ufl.as_vector(exact))
    return (
        norm(ufl.grad(u) - gradient) / norm(gradient),
        norm(pressure - potential(mesh)) / norm(potential(mesh)),
        # With ∇u : ∇v the traction is ∂u/∂n, which is (1 / r² + 1) along the inner wall.
        abs(problem.reactions(bcs[0]).moment() / (2 * np.pi * (1 + HOLE**2)) - 1),
        norm(ufl.div(u)),
    )


def false_flow(cell, k, p, n):
    """What a gradient force drives beside a slip wall, where the fluid should be at rest."""
    mesh = ring(cell, p, n, comm=MPI.COMM_SELF)
    (Z, forms), (inner, outer) = stokes(mesh, k), rims(mesh)
    bcs = [bqe.velocity(Z.sub(0), inner), bqe.slip(Z.sub(0), outer)]
    return norm(ufl.split(bqe.LinearProblem(*forms, bcs).solve())[0])


@pytest.mark.parametrize(
    ("support", "limits"), [(bqe.clamped, [9e-4, 1.5e-5]), (bqe.simply_supported, [1.5e-3, 1.5e-5])]
)
def test_a_ring_has_the_errors_of_the_manual_and_the_full_order(support, limits):
    coarse, fine = (np.array(plate_errors("quadrilateral", 4, 2, n, support)) for n in (4, 8))
    assert np.all(coarse < limits)
    assert np.log2(coarse[0] / fine[0]) > 2.75


@pytest.mark.parametrize(
    ("cell", "k", "p", "sizes"), [("quadrilateral", 4, 2, (3, 6)), ("triangle", 2, 3, (6, 12))]
)
def test_a_plate_converges_at_the_full_order_on_cells_that_are_all_curved(cell, k, p, sizes):
    coarse, fine = (plate_errors(cell, k, p, n, everywhere=True)[0] for n in sizes)
    assert np.log2(coarse / fine) > k - 1.25


@pytest.mark.parametrize(("cell", "k"), [("quadrilateral", 3), ("triangle", 2)])
def test_couette_flow_converges_at_the_full_order_and_has_no_divergence(cell, k):
    coarse, fine = (np.array(couette_errors(cell, k, 2, n)) for n in (3, 6))
    assert np.all(np.log2(coarse[:3] / fine[:3]) > k - 1.25)
    assert fine[3] < 1e-9


def test_a_curved_slip_wall_holds_a_hydrostatic_load_far_better_than_a_polygon():
    curved, polygon = (false_flow("quadrilateral", 3, p, 4) for p in (2, 1))
    assert curved < polygon / 100
