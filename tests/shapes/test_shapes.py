"""The paper's lemmas, on random convex cells."""

from importlib.resources import files

import numpy as np
import pytest
import sympy as sp
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from basix_quad_elements import tabulate
from basix_quad_elements.shapes.cells import QUADRILATERAL, TRIANGLE, turn_right
from basix_quad_elements.shapes.derivation.printing import generated_files
from processes import python

SQUARE = np.array([[-1.0, -1], [1, -1], [-1, 1], [1, 1]])
GAUSS, WEIGHTS = np.polynomial.legendre.leggauss(5)
unit = st.floats(-1, 1)


@st.composite
def cells(draw):
    s = np.array([draw(unit), draw(unit)]) * 0.45
    angle, shear = np.pi * draw(unit), draw(unit)
    stretch = np.diag([draw(st.sampled_from([-1, 1])) * 2 ** draw(unit), 2 ** draw(unit)])
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    vertices = SQUARE + SQUARE.prod(axis=1)[:, None] * s
    vertices = vertices @ stretch @ [[1, shear], [0, 1]] @ rotation + [draw(unit), draw(unit)]
    return vertices[: draw(st.sampled_from([4, 3]))]


def cell_type(vertices):
    return QUADRILATERAL if len(vertices) == 4 else TRIANGLE


def inside(vertices):
    return np.random.default_rng(0).dirichlet(np.ones(len(vertices)), 6) @ vertices


def on_edges(element, vertices, order=1):
    """For each edge: its vector, and the tables at its ends and at its Gauss points."""
    for a, b in cell_type(vertices).edges:
        tangent = vertices[b] - vertices[a]
        points = vertices[a] + np.append([0, 1], (GAUSS + 1) / 2)[:, None] * tangent
        table = tabulate(element, vertices, points, order)
        yield tangent, table[:, :2], table[:, 2:]


def mean(table):
    return np.tensordot(WEIGHTS / 2, table, (0, 0))


def close(a, b):
    assert_allclose(a, b, atol=1e-9)


@given(cells())
def test_scalar_basis_is_dual_to_values_and_gradients(vertices):
    jets = tabulate("zienkiewicz", vertices, vertices, 1)[..., 0]
    close(jets.transpose(1, 0, 2).reshape(3 * len(vertices), -1), np.eye(3 * len(vertices)))


@given(cells())
def test_vector_basis_is_dual_to_velocities_and_fluxes(vertices):
    values = tabulate("brinkman", vertices, vertices)[0].transpose(0, 2, 1)
    fluxes = [mean(table[0]) @ turn_right(t) for t, _, table in on_edges("brinkman", vertices)]
    close(np.vstack([*values, *fluxes]), np.eye(3 * len(vertices)))


@given(cells(), st.lists(unit, min_size=6, max_size=6))
def test_quadratics_are_reproduced(vertices, c):
    def jet(points):
        x, y = points.T
        value = c[0] + c[1] * x + c[2] * y + c[3] * x * x + c[4] * x * y + c[5] * y * y
        gradient = [c[1] + 2 * c[3] * x + c[4] * y, c[2] + c[4] * x + 2 * c[5] * y]
        return np.array([value, *gradient, *np.outer([2 * c[3], c[4], 2 * c[5]], x**0)])

    table = tabulate("zienkiewicz", vertices, inside(vertices), 2)[..., 0]
    close(table @ jet(vertices)[:3].T.ravel(), jet(inside(vertices)))


@given(cells(), st.lists(unit, min_size=6, max_size=6))
def test_linear_velocities_are_reproduced(vertices, c):
    def field(points):
        return points @ np.reshape(c[:4], (2, 2)) + c[4:]

    ends = vertices[np.array(cell_type(vertices).edges)]
    fluxes = (field(ends.mean(axis=1)) * turn_right(ends[:, 1] - ends[:, 0])).sum(axis=1)
    table = tabulate("brinkman", vertices, inside(vertices))[0]
    close(np.append(field(vertices), fluxes) @ table, field(inside(vertices)))


@given(cells())
def test_edge_means_of_the_scalar_element_follow_from_the_edges_own_dofs(vertices):
    for t, ends, table in on_edges("zienkiewicz", vertices):
        slopes = np.tensordot(t, ends[1:], 1)
        close(mean(table[0]), ends[0].mean(axis=0) - (slopes[1] - slopes[0]) / 12)
        n = turn_right(t)
        close(mean(np.tensordot(n, table[1:], 1)), np.tensordot(n, ends[1:], 1).mean(axis=0))


@given(cells())
def test_edge_moments_of_the_vector_element_follow_from_the_edges_own_dofs(vertices):
    for t, ends, table in on_edges("brinkman", vertices):
        n = turn_right(t)
        close(mean(GAUSS[:, None] * (table[0] @ n)), (ends[0, 1] - ends[0, 0]) @ n / 6)
        close(mean(table[0] @ t), ends[0].mean(axis=0) @ t)


@given(cells())
def test_divergence_is_constant(vertices):
    table = tabulate("brinkman", vertices, inside(vertices), 1)
    divergence = table[1, ..., 0] + table[2, ..., 1]
    close(divergence - divergence[0], 0)
    assert abs(divergence).max() > 1e-3


@given(st.floats(0.2, 3), st.floats(0.2, 3))
def test_on_rectangles_the_element_is_adinis_plus_bubbles(width, height):
    vertices = SQUARE * [width, height]
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 40)) * [[width], [height]]
    bubble = (x * x - width**2) * (y * y - height**2)
    adini = [x**i * y**j for i in range(4) for j in range(4 - i)] + [x**3 * y, x * y**3]
    bubbles = [bubble * m for m in (1, x, y, (x / width) ** 2 - (y / height) ** 2)]
    table = tabulate("zienkiewicz", vertices, np.column_stack([x, y]))[0, ..., 0]
    span = np.linalg.qr(np.column_stack(adini + bubbles))[0]
    close(span @ (span.T @ table), table)
    # As for Adini's element, the trace on an edge is the Hermite cubic.
    for _, _, on_edge in on_edges("zienkiewicz", vertices):
        close(np.polynomial.polynomial.polyfit(GAUSS, on_edge[0, ..., 0], 4)[4], 0)


@given(cells(), st.integers(0, 3), st.sampled_from([1, -1]))
def test_scalar_basis_does_not_depend_on_vertex_order(vertices, start, sense):
    cycle = np.array(cell_type(vertices).cycle)
    order = np.empty_like(cycle)
    order[cycle] = np.roll(cycle[::sense], start)
    assume((order != np.arange(len(order))).any())
    first = tabulate("zienkiewicz", vertices, inside(vertices), 2)
    second = tabulate("zienkiewicz", vertices[order], inside(vertices), 2)
    close(second, first[:, :, (3 * order[:, None] + np.arange(3)).ravel()])


def test_generated_formulas_match_the_papers_definition_in_exact_arithmetic():
    x, y, t = sp.symbols("x y t")
    corners = [(0, 0), (7, 1), (5, 6), (-1, 4)]
    V = [sp.Matrix(corner) for corner in corners]
    M = [(V[i] + V[(i + 1) % 4]) / 2 for i in range(4)]

    def at(f, p):
        return f.subs({x: p[0], y: p[1]}, simultaneous=True)

    def line(a, b, one):
        f = (b[0] - a[0]) * (y - a[1]) - (b[1] - a[1]) * (x - a[0])
        return f / at(f, one)

    l1, l2, l3, l4 = (line(V[i], V[(i + 1) % 4], M[(i + 2) % 4]) for i in range(4))
    m13, m24 = line(M[0], M[2], M[1]), line(M[1], M[3], M[2])
    A = sp.Matrix.hstack(V[2] - V[3] - V[0] + V[1], V[2] + V[3] - V[0] - V[1])
    s1, s2 = A.solve(V[2] - V[3] + V[0] - V[1])
    span = [x**i * y**j for i in range(4) for j in range(4 - i)]
    span.append(l1 * l3 * ((s2**2 - 1) * m13 * m24 - s1 * s2 * m24**2 + s1 * m24**2 * m13))
    span.append(l2 * l4 * ((s1**2 - 1) * m13 * m24 - s1 * s2 * m13**2 + s2 * m13**2 * m24))
    diagonals = line(V[0], V[2], V[3]) * line(V[1], V[3], V[2])
    span += [l1 * l2 * l3 * l4 * m for m in (1, x, y, diagonals)]

    def functionals(f):
        yield from (at(g, V[i]) for i in (0, 1, 3, 2) for g in (f, f.diff(x), f.diff(y)))
        for a, b in zip(V, V[1:] + V[:1], strict=True):
            normal = at((b - a)[1] * f.diff(x) - (b - a)[0] * f.diff(y), a + t * (b - a))
            normal = sp.Poly(normal, t)
            yield normal.integrate()(1) - (normal(0) + normal(1)) / 2

    dual = sp.Matrix([list(functionals(f)) for f in span]).inv()
    exact = (dual * sp.Matrix([at(f, (2, 3)) for f in span]))[:12]
    found = tabulate("zienkiewicz", np.array(corners)[[0, 1, 3, 2]], [[2, 3]]).ravel()
    assert_allclose(found, np.array(exact, dtype=float), atol=1e-13)


def test_the_generator_still_writes_the_generated_files():
    folder = files("basix_quad_elements.shapes.generated")
    for name, text in generated_files().items():
        assert folder.joinpath(name).read_text() == text, "run `make generate`"


def test_many_cells_at_once_equal_one_at_a_time():
    vertices = SQUARE + np.random.default_rng(0).uniform(-0.3, 0.3, (5, 4, 2))
    together = tabulate("brinkman", vertices, vertices / 2, 3)
    assert together.shape == (5, 10, 4, 12, 2)
    close(together, [tabulate("brinkman", v, v / 2, 3) for v in vertices])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("argyris", SQUARE, SQUARE), "unknown element"),
        (("brinkman", SQUARE[[0, 1, 3, 2]], SQUARE), "not convex"),
        (("brinkman", SQUARE[:2], SQUARE), "vertices must have shape"),
        (("brinkman", SQUARE, [0, 0]), "points must have shape"),
        (("brinkman", SQUARE, SQUARE, -1), "must not be negative"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        tabulate(*arguments)


def test_tabulation_needs_no_dolfinx():
    script = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "mpi4py", "basix", "ufl", "ffcx", "petsc4py"]))
import basix_quad_elements as bqe
print(bqe.tabulate("zienkiewicz", [[0, 0], [1, 0], [0, 1]], [[0, 0]]).shape)
try:
    bqe.read_mesh
except ImportError as error:
    print(error)
"""
    output = python("-c", script)
    assert "(1, 1, 9, 1)" in output
    assert "basix-quad-elements[dolfinx]" in output
