"""The construction of docs/background/curved-cells.md in NumPy, on random curved cells."""

from itertools import product

import numpy as np
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose

from basix_quad_elements import tabulate
from basix_quad_elements.shapes.cells import CELLS, QUADRILATERAL, turn_right
from basix_quad_elements.shapes.dof_weights import dof_weights
from basix_quad_elements.shapes.families import family_named
from basix_quad_elements.shapes.functionals import rises_from_means
from basix_quad_elements.shapes.geometry import CoordinateElement, Geometry
from basix_quad_elements.shapes.quality import bends, limits, worst_flaw
from curved import SQUARE, random_cells

NAMES = ("zienkiewicz", "brinkman", "pressure")
GAUSS, WEIGHTS = legendre.leggauss(30)
T, MOMENTS = (GAUSS + 1) / 2, legendre.legvander(GAUSS, 5).T * WEIGHTS / 2
INSIDE = np.random.default_rng(0).dirichlet(np.ones(3), 5)[:, :2]
everywhere = pytest.mark.parametrize(
    ("cell", "k", "p"), list(product(CELLS, [2, 3, 4, 5], [2, 3, 4]))
)
geometries = pytest.mark.parametrize(("cell", "p"), list(product(CELLS, [2, 3, 4])))


def close(a, b, tolerance=2e-9):
    assert_allclose(a, np.broadcast_to(b, np.shape(a)), rtol=0, atol=tolerance)


def family(name, k):
    return family_named(name, k - NAMES.index(name))


def basis(name, k, cells, x, order=0):
    return tabulate(name, cells, x, order, degree=family(name, k).degree)


def basis_jets(name, k, cells, x):
    """(cells, points, 3, dofs)."""
    if name == "brinkman":
        return np.pad(
            basis(name, k, cells, x)[:, 0].swapaxes(2, 3), [(0, 0), (0, 0), (1, 0), (0, 0)]
        )
    return basis(name, k, cells, x, 1)[..., 0].swapaxes(1, 2)


def dofs_of(name, k, cells, jets):
    functionals = dof_weights(family(name, k), cells)
    return functionals.apply(jets(cells.push_forward(functionals.points)))


def interpolant(name, k, cells, jets, x):
    return np.einsum("cpjd,cd->cpj", basis_jets(name, k, cells, x), dofs_of(name, k, cells, jets))


def wave(x):
    phase = x @ [[0.7], [-0.4]]
    return np.concatenate([np.sin(phase), np.cos(phase) * [0.7, -0.4]], axis=-1)


def edge_moments(name, k, cells):
    """Those of both components along and across, and of the value: (3, cells, edges, 6, dofs)."""
    points, tangents = cells.edges(T)
    jets = basis_jets(name, k, cells, points.reshape(len(cells), -1, 2))
    jets = jets.reshape(*points.shape[:3], 3, -1)
    traces = [
        (d[..., None] * jets[..., 1:, :]).sum(axis=3) for d in (tangents, turn_right(tangents))
    ]
    return MOMENTS @ np.array([*traces, jets[..., 0, :]])


@everywhere
def test_each_basis_is_dual_to_its_functionals(cell, k, p):
    cells = random_cells(cell, p)
    assert cells.curved_edges.all()
    for name in NAMES:
        matrix = dofs_of(name, k, cells, lambda x, name=name: basis_jets(name, k, cells, x))
        close(matrix, np.eye(matrix.shape[1]))


@everywhere
def test_linear_functions_constant_velocities_and_all_pressures_are_exact(cell, k, p):
    def linear(x):
        return np.concatenate([1 + x @ [[2], [-3]], np.ones_like(x) * [2, -3]], axis=-1)

    def power(x):
        return np.repeat((1 + x @ [[0.2], [-0.3]]) ** (k - 2), 3, axis=-1)

    cells = random_cells(cell, p)
    x = cells.push_forward(INSIDE)
    close(interpolant("zienkiewicz", k, cells, linear, x), linear(x))
    close(interpolant("brinkman", k, cells, linear, x)[..., 1:], [2, -3])
    close(interpolant("pressure", k, cells, power, x)[..., 0], power(x)[..., 0])


@everywhere
def test_an_edges_moments_are_those_of_its_neighbour(cell, k, p):
    """Across a curved edge, and across a straight one to a straight cell of the other type."""
    first = random_cells(cell, p, 1)
    other = random_cells(next(c for c in CELLS if c != cell), p, 1, seed=1)
    ours, theirs = (cells.cell.edges.index((0, 1)) for cells in (first, other))
    z, w = (cells.nodes @ [1, 1j] for cells in (first, other))
    w = z[:, :1] + np.conj((w - w[:, :1]) / (w[:, 1] - w[:, 0])) * (z[:, 1] - z[:, 0])
    w[:, other.element.edge_nodes[theirs]] = z[:, first.element.edge_nodes[ours]]
    curved = Geometry(other.element, np.stack([w.real, w.imag], axis=-1))
    straight = Geometry(CoordinateElement(other.cell), curved.vertices)
    flattened = first.nodes.copy()
    flattened[:, first.element.edge_nodes[ours]] -= first.bulges[:, ours]

    for name, pair in product(
        NAMES[:2], [(first, curved), (Geometry(first.element, flattened), straight)]
    ):
        at_vertex, on_edge, _ = map(len, family(name, k).dofs)
        shared = []
        for cells, e in zip(pair, (ours, theirs), strict=True):
            start = cells.cell.num_vertices * at_vertex + e * on_edge
            own = np.r_[: 2 * at_vertex, start : start + on_edge]
            along, across, value = edge_moments(name, k, cells)[:, 0, e]
            counts = (k - 1, k) if name == "brinkman" else (k, k - 1)
            moments = np.vstack([along[: counts[0]], across[: counts[1]], value[: k - 1]])
            close(np.delete(moments, own, axis=1), 0)
            shared.append(moments[:, own])
        close(*shared)


@everywhere
def test_the_interpolants_do_not_depend_on_vertex_order(cell, k, p):
    cells = random_cells(cell, p, 2)
    cycle, x = np.array(cells.cell.cycle), cells.push_forward(INSIDE)
    linear = CoordinateElement(cells.cell)
    for name in NAMES:
        expected = interpolant(name, k, cells, wave, x)
        for sense in (1, -1):
            order = np.empty_like(cycle)
            order[cycle] = np.roll(cycle[::sense], 1)
            moved = linear.tabulate(cells.element.points)[0] @ linear.points[order]
            turned = Geometry(cells.element, cells.push_forward(moved))
            # The moments of a wave are taken by a rule that a triangle's symmetries do not keep.
            close(interpolant(name, k, turned, wave, x), expected, 1e-7)


@everywhere
def test_the_sequence_is_exact_and_each_cells_mass_balances(cell, k, p):
    cells = random_cells(cell, p)
    points, weights = cells.quadrature(2 * k - 4)
    x, areas = cells.push_forward(points), cells.signed_areas
    close(weights.sum(axis=1), abs(areas), 1e-13)

    def curls(x):
        jets = basis_jets("zienkiewicz", k, cells, x)
        return np.stack([0 * jets[:, :, 0], jets[:, :, 2], -jets[:, :, 1]], axis=2)

    curl = dofs_of("brinkman", k, cells, curls)
    close(basis_jets("brinkman", k, cells, x) @ curl[:, None], curls(x))
    assert (np.linalg.matrix_rank(curl, 1e-7) == curl.shape[2] - 1).all()
    # The matrix is that of a straight cell: a flux is the rise along the edge.
    count, first_flux = cells.cell.num_vertices, 2 * cells.cell.num_vertices
    close(curl[:, first_flux, 3 * np.array(cells.cell.edges[0])], rises_from_means(0)[0])

    table, pressures = (
        basis("brinkman", k, cells, x, 1),
        basis("pressure", k, cells, x)[:, 0, ..., 0],
    )
    divergences = table[:, 1, ..., 0] + table[:, 2, ..., 1]
    means = pressures.swapaxes(1, 2) * weights[:, None] @ divergences / abs(areas)[:, None, None]
    close(pressures @ means, divergences)
    assert (np.linalg.matrix_rank(means, 1e-7) == curl.shape[1] - curl.shape[2] + 1).all()
    outflow = np.zeros(curl.shape[1])
    outflow[first_flux + len(family("brinkman", k).dofs[1]) * np.arange(count)] = (
        cells.cell.edge_sense
    )
    close(means[:, 0] * areas[:, None], outflow, 1e-11)


@geometries
@pytest.mark.parametrize(
    ("scale", "shift", "dtype"),
    [(1, 0, float), (1e-9, 0, float), (1, 1e7, float), (1e3, 1e4, np.float32)],
)
def test_only_a_node_off_its_place_on_an_edge_makes_a_cell_curved(cell, p, scale, shift, dtype):
    straight = random_cells(cell, p, size=0)
    nodes, node = straight.nodes.copy(), straight.element.edge_nodes[1, 0]
    a, b = straight.cell.edges[1]
    chord = nodes[:, b] - nodes[:, a]
    nodes[1, straight.cell.num_vertices * p :] += 0.01
    nodes[2, node] += 1e-3 * chord[2]
    nodes[3, node] += 1e-3 * turn_right(chord[3])
    cells = Geometry(straight.element, (scale * nodes + shift).astype(dtype))
    assert cells.curved.tolist() == [False, False, True, True]
    x = cells.push_forward(INSIDE)
    for name in NAMES:
        assert_allclose(
            basis(name, 3, cells, x)[:2], basis(name, 3, cells.vertices[:2], x[:2]), rtol=1e-13
        )


@geometries
def test_the_variant_of_the_nodes_does_not_matter(cell, p):
    cells = random_cells(cell, p)
    equispaced = cells.push_forward(CoordinateElement(cells.cell, p).points)
    x = cells.push_forward(INSIDE)
    close(basis("brinkman", 3, equispaced, x), basis("brinkman", 3, cells, x))
    close(basis("zienkiewicz", 2, equispaced[0], x[0]), basis("zienkiewicz", 2, cells, x)[0])


@geometries
def test_points_are_pulled_back_from_either_side_of_a_curved_edge(cell, p):
    cells = random_cells(cell, p, 8, size=0.2)
    cells = Geometry(cells.element, cells.nodes * [1e-3, 1e-5] + 1)
    on_edges = cells.element.edge_points(T[::4])
    close(
        cells.push_forward(on_edges.reshape(-1, 2)), cells.edges(T[::4])[0].reshape(8, -1, 2), 1e-14
    )
    points = np.vstack(
        [INSIDE, *(0.3 + f * (on_edges.reshape(-1, 2) - 0.3) for f in (0.99, 1, 1.01))]
    )
    close(cells.pull_back(cells.push_forward(points)), points)
    far = cells.pull_back(np.full((8, 1, 2), 5.0))
    assert not ((far >= 0) & (far <= 1)).all(axis=2).any()


def test_a_cell_that_is_folded_or_bent_too_far_is_named_with_its_position():
    element = CoordinateElement(QUADRILATERAL, 2)

    def flaw(bottom, top, middle):
        nodes = np.tile((2 * element.points - 1) * [50, 1] + [3, 7], (2, 1, 1))
        nodes[1, [4, 7, 8], 1] += bottom, top, middle
        close(bends(Geometry(element, nodes)), [0, max(abs(bottom), abs(top)) / 2])
        return worst_flaw(QUADRILATERAL, nodes, np.array([4, 9]), limits(QUADRILATERAL, 4))

    assert flaw(0.3, 0, 0.1) is None
    for moves, fatal, cause in [
        ((2.1, 0, 1), True, "is folded"),
        ((0, 0, 0.9), True, "is folded"),
        ((1.5, 1.5, 1.5), False, "bends too far"),
        ((9, 9, 9), True, "bends too far"),
    ]:
        assert flaw(*moves).fatal == fatal
        assert flaw(*moves).message.startswith(f"cell 9 at (3, 7) {cause}")
    with pytest.raises(ValueError, match="a curved quadrilateral has 9, 16 or 25 nodes"):
        tabulate("zienkiewicz", np.vstack([SQUARE, SQUARE]), SQUARE)
