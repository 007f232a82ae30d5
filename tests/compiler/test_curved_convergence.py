"""A plate and a flow on the ring 0.4 < r < 1, whose conditions fix whole DoFs."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import basix_quad_elements as bqe
from basix_quad_elements.elements import family_of
from basix_quad_elements.mesh.parts import parts
from basix_quad_elements.shapes.dof_weights import dof_weights
from curved import derivatives, numbering, ring

HOLE, POISSON = 0.4, 0.3


def matrix(form):
    return fem.assemble_matrix(fem.form(form)).to_scipy()


def vector(form):
    return fem.assemble_vector(fem.form(form)).array


def on_rims(V, inside=0.0):
    """All the DoFs on the boundary, beyond some radius."""
    edges = dolfinx.mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.hypot(*x[:2]) > inside)
    return fem.locate_dofs_topological(V, 1, edges)


def solve(A, b, fixed, x):
    free = np.setdiff1d(np.arange(len(b)), fixed)
    x[free] = 0
    x[free] = scipy.sparse.linalg.spsolve(A[free][:, free].tocsc(), (b - A @ x)[free])
    return x


def relative_error(found, exact, weights):
    """Both are (cells, entries, points)."""
    return np.sqrt(
        np.sum((found - exact) ** 2 * weights[:, None]) / np.sum(exact**2 * weights[:, None])
    )


def clamped_ring(r):
    """The deflection under a unit load, with a free hole, and its first two derivatives."""

    def terms(r):
        log, one = np.log(r), np.ones_like(r)
        return np.array(
            [
                [r**4 / 64, one, r**2, log, r**2 * log],
                [r**3 / 16, 0 * r, 2 * r, 1 / r, 2 * r * log + r],
                [3 * r**2 / 16, 0 * r, 2 * one, -1 / r**2, 2 * log + 3],
                [3 * r / 8, 0 * r, 0 * r, 2 / r**3, 2 / r],
            ]
        )

    _, slope, curvature, third = terms(np.array(HOLE))
    moment, shear = curvature + POISSON * slope / HOLE, third + curvature / HOLE - slope / HOLE**2
    rows = np.array([*terms(np.array(1.0))[:2], moment, shear])
    return np.tensordot(
        np.append(1, np.linalg.solve(rows[:, 1:], -rows[:, 0])), terms(r)[:3], (0, 1)
    )


def plate_errors(cell, k, p, n, **options):
    """The relative errors of the Hessian and of the deflection's integral."""
    mesh = ring(cell, p, n, comm=MPI.COMM_SELF, **options)
    W = fem.functionspace(mesh, bqe.zienkiewicz_element(cell, degree=k))
    H, K = (grad(grad(f(W))) for f in (ufl.TrialFunction, ufl.TestFunction))
    A = matrix(((1 - POISSON) * inner(H, K) + POISSON * ufl.tr(H) * ufl.tr(K)) * dx)
    b = vector(ufl.TestFunction(W) * dx)
    w = solve(A, b, on_rims(W, 0.9), np.zeros(len(b)))

    geometry = parts(mesh)[0].geometry()
    points, weights = geometry.quadrature(5)
    x, y = np.moveaxis(geometry.push_forward(points), -1, 0)
    r = np.hypot(x, y)
    _, slope, curvature = clamped_ring(r)
    twist = (curvature - slope / r) / r**2
    exact = np.stack(
        [slope / r + twist * x * x, *[twist * x * y] * 2, slope / r + twist * y * y], 1
    )
    hessian = derivatives(W, w, points, 2)[..., 0][:, [3, 4, 4, 5]]
    t, gauss = np.polynomial.legendre.leggauss(30)
    r = HOLE + (1 - HOLE) * (t + 1) / 2
    volume = np.pi * (1 - HOLE) * gauss @ (r * clamped_ring(r)[0])
    return relative_error(hessian, exact, weights), abs(b @ w / volume - 1)


def couette_errors(cell, k, p, n, **options):
    """Those of the velocity's gradient and of the pressure, and the largest divergence."""
    mesh = ring(cell, p, n, comm=MPI.COMM_SELF, **options)
    V = fem.functionspace(mesh, bqe.brinkman_element(cell, degree=k - 1))
    P = fem.functionspace(mesh, bqe.pressure_element(cell, degree=k - 2))
    u, v, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(P)
    B, X = matrix(-div(u) * q * dx), ufl.SpatialCoordinate(mesh)
    A = scipy.sparse.bmat([[matrix(inner(grad(u), grad(v)) * dx), B.T], [B, None]], "csr")
    b = np.append(vector(inner(grad(ufl.sin(3 * X[0])), v) * dx), np.zeros(B.shape[0]))

    # The inner wall turns: u = (1 / r² − 1) (−y, x).
    geometry, (dofs, signs) = parts(mesh)[0].geometry(), numbering(V)
    functionals, state = dof_weights(family_of(V.ufl_element()), geometry), np.zeros(len(b))
    x, y = np.moveaxis(geometry.push_forward(functionals.points), -1, 0)
    spin = 1 / (x * x + y * y) - 1
    state[dofs] = signs * functionals.apply(np.stack([0 * x, -y * spin, x * spin], axis=-1))
    state = solve(A, b, np.append(on_rims(V), B.shape[1]), state)

    points, weights = geometry.quadrature(5)
    x, y = np.moveaxis(geometry.push_forward(points), -1, 0)
    spin, rate = 1 / (x * x + y * y) - 1, -2 / (x * x + y * y) ** 2
    exact = [-x * y * rate, spin + x * x * rate, -spin - y * y * rate, x * y * rate]
    gradient = derivatives(V, state, points, 1)[:, 1:].swapaxes(2, 3).reshape(len(x), 4, -1)
    amounts = state[B.shape[1] :]
    found = (
        amounts[P.dofmap.list][:, None] if k == 2 else derivatives(P, amounts, points, 0)[..., 0]
    )
    found = found - np.sum(found[:, 0] * weights) / weights.sum()
    return (
        relative_error(gradient, np.stack(exact, axis=1), weights),
        relative_error(found, np.sin(3 * x)[:, None], weights),
        abs(gradient[:, 0] + gradient[:, 3]).max(),
    )


def test_a_clamped_ring_has_the_errors_of_the_manual():
    assert np.all(np.array(plate_errors("quadrilateral", 4, 2, 4)) < [9e-4, 1.5e-5])


@pytest.mark.parametrize(
    ("cell", "k", "p", "sizes"), [("quadrilateral", 4, 2, (3, 6)), ("triangle", 2, 3, (6, 12))]
)
def test_a_plate_converges_at_the_full_order_on_cells_that_are_all_curved(cell, k, p, sizes):
    coarse, fine = (plate_errors(cell, k, p, n, everywhere=True)[0] for n in sizes)
    assert np.log2(coarse / fine) > k - 1.25


@pytest.mark.parametrize(("cell", "k"), [("quadrilateral", 3), ("triangle", 2)])
def test_couette_flow_converges_at_the_full_order_and_has_no_divergence(cell, k):
    coarse, fine = (np.array(couette_errors(cell, k, 2, n)) for n in (3, 6))
    assert np.all(np.log2(coarse[:2] / fine[:2]) > k - 1.25)
    assert fine[2] < 1e-9
