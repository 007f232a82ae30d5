"""The exact sequence W → V → P."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from ufl import div, dx, grad, inner

import basix_quad_elements as bqe
from basix_quad_elements.fem.dofs import unused_dofs
from meshes import boundary, square
from problems import (
    curl,
    interpolant,
    norm,
    random_function,
    scalar_space,
    vector_space,
)


def spaces(mesh):
    return scalar_space(mesh), vector_space(mesh), fem.functionspace(mesh, ("DG", 0))


def interior(V):
    fixed = np.append(fem.locate_dofs_topological(V, 1, boundary(V.mesh)), unused_dofs(V))
    return np.setdiff1d(np.arange(V.dofmap.index_map.size_local), fixed)


def mapped(matrix, u, V):
    image = fem.Function(V)
    matrix.mult(u.x.petsc_vec, image.x.petsc_vec)
    image.x.scatter_forward()
    return image


@pytest.mark.parametrize("holes", [0, 1])
def test_the_sequence_is_exact_but_for_one_flow_round_each_hole(kind, holes):
    W, V, P = spaces(square(8, kind, hole=holes))
    w, v, p = interior(W), interior(V), interior(P)
    C = bqe.curl_matrix(W, V)[:, :][np.ix_(v, w)]
    D = bqe.divergence_matrix(V, P)[:, :][np.ix_(p, v)]
    assert abs(D @ C).max() < 1e-11
    assert np.linalg.matrix_rank(C) == len(w)
    assert np.linalg.matrix_rank(D) == len(p) - 1
    assert len(v) - (len(p) - 1) == len(w) + holes


@pytest.mark.parallel
def test_the_matrices_are_the_curl_and_the_divergence(kind):
    W, V, P = spaces(square(4, kind))
    w, u = random_function(W), random_function(V)
    assert norm(mapped(bqe.curl_matrix(W, V), w, V) - curl(w)) < 1e-11
    assert norm(mapped(bqe.divergence_matrix(V, P), u, P) - div(u)) < 1e-11


@pytest.mark.parallel
def test_the_diagram_commutes(kind):
    W, V, P = spaces(square(4, kind))
    x, y = ufl.SpatialCoordinate(W.mesh)
    w, u = x**5 * y**4 - x * y, ufl.as_vector([x**4 * y, y**3 - x**5])
    assert_allclose(
        mapped(bqe.curl_matrix(W, V), interpolant(W, w), V).x.array,
        interpolant(V, curl(w)).x.array,
        atol=1e-13,
    )
    p, q = ufl.TrialFunction(P), ufl.TestFunction(P)
    projected = bqe.LinearProblem(inner(p, q) * dx, inner(div(u), q) * dx(degree=7)).solve()
    assert_allclose(
        mapped(bqe.divergence_matrix(V, P), interpolant(V, u), P).x.array,
        projected.x.array,
        atol=1e-12,
    )


def test_the_inf_sup_constant_stays_bounded_under_refinement(cell):
    constants = []
    for n in (4, 8, 16):
        _, V, P = spaces(square(n, cell, comm=MPI.COMM_SELF))
        u, v, p, q = (
            ufl.TrialFunction(V),
            ufl.TestFunction(V),
            ufl.TrialFunction(P),
            ufl.TestFunction(P),
        )
        A, B, M = (
            fem.assemble_matrix(fem.form(f * dx)).to_dense().real
            for f in (inner(grad(u), grad(v)), inner(div(u), q), inner(p, q))
        )
        A, B = A[np.ix_(interior(V), interior(V))], B[:, interior(V)]
        constants.append(np.sqrt(scipy.linalg.eigvalsh(B @ np.linalg.solve(A, B.T), M)[1]))
    assert min(constants) > 0.3
    assert constants[2] > 0.85 * constants[1]


@pytest.mark.parallel
def test_the_stream_function_of_a_curl_is_the_function(kind):
    W, V, _ = spaces(square(4, kind, hole=True))
    w = random_function(W)
    psi = bqe.stream_function(mapped(bqe.curl_matrix(W, V), w, V))
    assert_allclose(
        psi.x.array[bqe.named_dofs(W, "value").indices],
        w.x.array[bqe.named_dofs(W, "value").indices] - bqe.evaluate(w, (0, 0)),
        atol=1e-11,
    )
    assert norm(grad(psi - w)) < 1e-10


@pytest.mark.parallel
def test_a_complex_velocity_has_a_complex_stream_function():
    u = fem.Function(vector_space(square(3), 2), dtype=np.complex128)
    u.interpolate(lambda x: [3j * x[1] ** 2, -2 * x[0]])
    assert bqe.evaluate(bqe.stream_function(u), (0.3, 0.5)) == pytest.approx(0.09 + 0.125j)


@pytest.mark.parallel
def test_a_velocity_without_a_stream_function_is_refused():
    W, V, P = spaces(square(8, hole=True))
    r = ufl.SpatialCoordinate(V.mesh) - ufl.as_vector([0.5, 0.5])
    for velocity in (r, r / ufl.dot(r, r)):
        with pytest.raises(ValueError, match="no stream function"):
            bqe.stream_function(interpolant(V, velocity))
    with pytest.raises(TypeError, match="zienkiewicz_element"):
        bqe.curl_matrix(V, W)
    with pytest.raises(ValueError, match="same mesh"):
        bqe.divergence_matrix(vector_space(square(2)), P)


def test_means_are_continuous_across_triangle_quadrilateral_edges():
    W, V, _ = spaces(square(4, "mixed"))
    mesh, w, u = W.mesh, random_function(W), random_function(V)
    t, weights = np.polynomial.legendre.leggauss(5)
    mesh.topology.create_connectivity(1, 2)
    is_triangle = np.isin(
        np.arange(mesh.topology.index_map(2).size_local), mesh.ufl_domain().triangles
    )
    gradient = mapped(bqe.curl_matrix(W, V), w, V)
    flux, jumps = bqe.named_dofs(V, "flux"), []
    for edge, middle, normal in zip(flux.entities, flux.coordinates, flux.normals, strict=True):
        cells = mesh.topology.connectivity(1, 2).links(edge)
        if len(cells) == 2 and is_triangle[cells].sum() == 1:
            half = mesh.h(1, np.array([edge]))[0] / 2 * np.array([-normal[1], normal[0]])
            x = np.pad(middle + t[:, None] * half, [(0, 0), (0, 1)])
            sides = [np.hstack([f.eval(x, [c] * 5) for f in (w, gradient, u)]) for c in cells]
            jumps.append(sides[0] - sides[1])
            assert abs((weights * t) @ jumps[-1][:, 3:] @ normal) < 1e-11
    assert abs(np.array(jumps)).max() > 1e-2
    assert_allclose(weights @ np.array(jumps), 0, atol=1e-11)
