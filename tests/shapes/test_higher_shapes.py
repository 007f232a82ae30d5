"""The construction of docs/background/higher-degrees.md, on random cells and parallelograms."""

from math import comb

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.polynomial import legendre, polynomial
from numpy.testing import assert_allclose
from test_shapes import SQUARE, cell_type, cells, inside

from basix_quad_elements import tabulate
from basix_quad_elements.shapes.cells import turn_right
from basix_quad_elements.shapes.polynomials import exponents

GAUSS, WEIGHTS = legendre.leggauss(10)
MOMENTS = legendre.legvander(GAUSS, 6).T * WEIGHTS / 2
PARALLELOGRAM = SQUARE @ [[1.0, 0.3], [-0.7, -0.4]]
orders = pytest.mark.parametrize("k", [3, 4, 5])


def on_cells(test):
    test = example(vertices=SQUARE)(example(vertices=PARALLELOGRAM)(test))
    return orders(settings(max_examples=10)(given(vertices=cells())(test)))


def close(a, b):
    assert_allclose(a, b, atol=2e-8)


def edges(vertices):
    """Each edge's vector, and its ends followed by its Gauss points."""
    for a, b in cell_type(vertices).edges:
        tangent = vertices[b] - vertices[a]
        yield tangent, vertices[a] + np.append([0, 1], (GAUSS + 1) / 2)[:, None] * tangent


def cell_rule(vertices):
    s, t = (np.array(np.meshgrid(GAUSS, GAUSS)).reshape(2, -1, 1) + 1) / 2
    a, b, c, d = vertices[[0, 1, 2, -1]]
    along_s, along_t = (1 - t) * (b - a) + t * (d - c), (1 - s) * (c - a) + s * (d - b)
    areas = abs(np.linalg.det(np.stack([along_s, along_t], axis=1)))
    return a + t * (c - a) + s * along_s, np.outer(WEIGHTS, WEIGHTS).ravel() * areas / 4


def scalar_dofs(k, vertices, jet):
    """The functionals of the manual. `jet` gives (value and gradient, points, functions)."""
    rows = list(jet(vertices).swapaxes(0, 1))
    for tangent, points in edges(vertices):
        table = jet(points[2:])
        rows += [MOMENTS[: k - 3] @ table[0]]
        rows += [MOMENTS[: k - 2] @ np.tensordot(turn_right(tangent), table[1:], 1)]
    return np.vstack(rows)


def vector_dofs(k, vertices, jet):
    """Likewise, where `jet` has the components along a last axis."""
    rows = list(jet(vertices)[0].swapaxes(1, 2))
    for tangent, points in edges(vertices):
        rows += [
            MOMENTS[: k - 2] @ (jet(points[2:])[0] @ d) for d in (turn_right(tangent), tangent)
        ]
    points, weights = cell_rule(vertices)
    table, tests = jet(points), tabulate("pressure", vertices, points, degree=k - 2)[0, :, 1:, 0]
    return np.vstack([*rows, tests.T * weights @ (table[1, ..., 0] + table[2, ..., 1])])


def scalar_basis(k, vertices):
    return lambda x: tabulate("zienkiewicz", vertices, x, 1, degree=k)[..., 0]


def vector_basis(k, vertices):
    return lambda x: tabulate("brinkman", vertices, x, 1, degree=k - 1)


def monomials(degree, vertices):
    def jet(points):
        x, y = (points - vertices.mean(axis=0)).T[..., None] / np.ptp(vertices)
        i, j = np.array(exponents(degree)).T
        slopes = i * x ** abs(i - 1) * y**j, j * x**i * y ** abs(j - 1)
        return np.array([x**i * y**j, *np.divide(slopes, np.ptp(vertices))])

    return jet


@on_cells
def test_both_bases_are_dual_to_their_functionals(k, vertices):
    for dofs, basis in [(scalar_dofs, scalar_basis), (vector_dofs, vector_basis)]:
        matrix = dofs(k, vertices, basis(k, vertices))
        close(matrix, np.eye(len(matrix)))


@on_cells
def test_polynomials_of_the_degree_are_reproduced(k, vertices):
    x, jet = inside(vertices), monomials(k, vertices)
    close(scalar_basis(k, vertices)(x) @ scalar_dofs(k, vertices, jet), jet(x))

    def fields(points):
        return np.kron(monomials(k - 1, vertices)(points)[..., None], np.eye(2))

    amounts = vector_dofs(k, vertices, fields)
    close(np.einsum("dpic,if->dpfc", vector_basis(k, vertices)(x), amounts), fields(x))


@on_cells
def test_an_edges_moments_follow_from_its_own_dofs(k, vertices):
    def assert_moments_are_those_of(degree, count, end_rows, end_data, values):
        """The polynomial that has these ends and the first moments has the others too."""
        series = np.diag(1 / (2 * np.arange(degree + 1) + 1))
        known = degree + 1 - len(end_rows)
        rows, data = [end_rows, series[:known]], [end_data, MOMENTS[:known] @ values]
        fitted = np.linalg.solve(np.vstack(rows), np.vstack(data))
        close(series[:count] @ fitted, MOMENTS[:count] @ values)

    def at_ends(degree, derivative=0):
        series = legendre.legder(np.eye(degree + 1), derivative, scl=2)
        return legendre.legval([-1.0, 1.0], series).T

    for t, points in edges(vertices):
        w, u = scalar_basis(k, vertices)(points), vector_basis(k, vertices)(points)[0]
        along, across = (np.tensordot(d, w[1:], 1) for d in (t, turn_right(t)))
        hermite = np.vstack([at_ends(k), at_ends(k, 1)])
        assert_moments_are_those_of(k, k - 1, hermite, np.vstack([w[0, :2], along[:2]]), w[0, 2:])
        for trace, count in [(across, k - 1), (u @ t, k - 1), (u @ turn_right(t), k)]:
            assert_moments_are_those_of(k - 1, count, at_ends(k - 1), trace[:2], trace[2:])


@on_cells
def test_the_divergences_are_the_orthonormal_pressures(k, vertices):
    points, weights = cell_rule(vertices)
    basis = tabulate("pressure", vertices, points, degree=k - 2)[0, ..., 0]
    project = basis.T * weights / weights.sum()
    close(project @ basis, np.eye(basis.shape[1]))
    close(basis[:, 0], 1)
    table = vector_basis(k, vertices)(points)
    for functions in (table[1, ..., 0] + table[2, ..., 1], monomials(k - 2, vertices)(points)[0]):
        close(basis @ (project @ functions), functions)
        assert np.linalg.matrix_rank(project @ functions) == basis.shape[1]


@orders
@settings(max_examples=10)
@example(vertices=SQUARE, start=1, sense=1)
@given(vertices=cells(), start=st.integers(1, 2), sense=st.sampled_from([1, -1]))
def test_the_interpolants_do_not_depend_on_vertex_order(k, vertices, start, sense):
    cycle, x = np.array(cell_type(vertices).cycle), inside(vertices)
    order = np.empty_like(cycle)
    order[cycle] = np.roll(cycle[::sense], start)
    jet = monomials(k + 2, vertices)

    def fields(points):
        return np.kron(jet(points)[..., None], np.eye(2))

    first, second = (
        [
            (scalar_basis(k, v)(x) @ scalar_dofs(k, v, jet)).ravel(),
            np.tensordot(vector_basis(k, v)(x), vector_dofs(k, v, fields), (2, 0)).ravel(),
        ]
        for v in (vertices, vertices[order])
    )
    close(np.concatenate(first), np.concatenate(second))


@orders
def test_a_shape_function_has_the_least_norm_that_its_conditions_allow(k):
    vertices = SQUARE + SQUARE.prod(axis=1)[:, None] * [0.2, -0.1]  # Its own intermediate cell.
    powers = np.array(exponents(k + 5))
    points, _ = cell_rule(vertices)
    points = np.vstack([points, *(x for _, x in edges(vertices))])
    table = polynomial.polyvander2d(*points.T, [k + 5] * 2)[:, powers @ [k + 6, 1]]
    coefficients = np.linalg.lstsq(table, scalar_basis(k, vertices)(points)[0])[0]

    def jet(x):
        scales = np.ptp(vertices) ** powers.sum(axis=1)
        return monomials(k + 5, vertices)(x) * scales

    # The conditions fix the vertex jets, and the moments up to k − 2 of w and of ∂w/∂n.
    rows = list(jet(vertices).swapaxes(0, 1))
    for t, x in edges(vertices):
        traces = jet(x[2:])[0], np.tensordot(turn_right(t), jet(x[2:])[1:], 1)
        rows += [MOMENTS[: k - 1] @ trace for trace in traces]
    free = np.linalg.svd(np.vstack(rows))[2][len(np.vstack(rows)) :]
    costs = np.array([(i + j > k) * 36.0 ** (i + j - k) / comb(i + j, i) for i, j in powers])
    gradients = costs[:, None] * coefficients
    assert abs(free @ gradients).max() < 1e-6 * abs(gradients).max()


@pytest.mark.parametrize(
    ("name", "degree"), [("zienkiewicz", 1), ("zienkiewicz", 6), ("brinkman", 2.0), ("pressure", 4)]
)
def test_a_degree_that_does_not_exist_is_named(name, degree):
    with pytest.raises(ValueError, match=f"the {name} element has no degree {degree}; use an int"):
        tabulate(name, SQUARE, SQUARE, degree=degree)
