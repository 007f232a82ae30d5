"""Evaluation, interpolation in both directions, and DoFs by name and position."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose

import basix_quad_elements as bqe
from meshes import square, tagged
from problems import (
    bump,
    curl,
    flow_space,
    interpolant,
    linear_flow,
    norm,
    quadratic,
    random_function,
    scalar_space,
    vector_space,
)

pytestmark = pytest.mark.parallel
POINTS = np.random.default_rng(0).uniform(0, 1, (30, 2))
BOTH = pytest.mark.parametrize(
    ("space", "data"), [(scalar_space, quadratic), (vector_space, linear_flow)]
)


def all_cells(mesh):
    index_map = mesh.topology.index_map(2)
    return np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)


def symbolic(data, mesh):
    value = data(ufl.SpatialCoordinate(mesh))
    return ufl.as_vector(value) if isinstance(value, list) else value


@BOTH
def test_callables_are_interpolated_exactly_on_the_polynomials(kind, space, data):
    mesh = square(4, kind)
    u = fem.Function(space(mesh))
    u.interpolate(data)
    assert norm(u - symbolic(data, mesh)) < 1e-12
    assert_allclose(bqe.evaluate(u, POINTS), np.transpose(data(POINTS.T)), atol=1e-12)


def test_callables_are_only_sampled_inside_the_mesh(kind):
    W = scalar_space(square(8, kind))
    found = interpolant(
        W, lambda x: np.where((abs(x[:2] - 0.5) <= 0.5).all(axis=0), np.exp(x[0] - x[1]), np.nan)
    )
    x, y = ufl.SpatialCoordinate(W.mesh)
    assert_allclose(found.x.array, interpolant(W, ufl.exp(x - y)).x.array, atol=1e-7)


@pytest.mark.parametrize("space", [scalar_space, vector_space])
def test_eval_agrees_with_the_compiled_tables(cell, space):
    mesh = square(3, cell)
    u, cells = random_function(space(mesh)), all_cells(mesh)
    point = np.array([[0.2, 0.3]])
    x = fem.Expression(ufl.SpatialCoordinate(mesh), point).eval(mesh, cells)[:, 0].real
    x = np.pad(x, [(0, 0), (0, 1)])
    expected = fem.Expression(u, point).eval(mesh, cells).reshape(len(cells), -1)
    assert_allclose(u.eval(x, cells), expected, atol=1e-11)
    assert_allclose(u.eval(x[0], cells[0]), expected[0], atol=1e-11)
    assert not u.eval(x, -np.ones_like(cells)).any()
    assert u.eval([], []).shape == (0, expected.shape[1])
    with pytest.raises(ValueError, match="there is no cell"):
        u.eval(x[0], 10**6)


def test_the_papers_interpolant_has_exact_derivatives_and_fluxes(kind):
    mesh = square(4, kind)
    W, V, (x, y) = scalar_space(mesh), vector_space(mesh), ufl.SpatialCoordinate(mesh)
    w, u = interpolant(W, ufl.sin(3 * x) * y), interpolant(V, curl(x**7 * y**3))
    dofs = bqe.named_dofs(W, "dx")
    X, Y = dofs.coordinates.T
    assert_allclose(w.x.array[dofs.indices], 3 * np.cos(3 * X) * Y, atol=1e-13)
    assert norm(ufl.div(u)) < 1e-12


@BOTH
def test_functions_interpolate_in_both_directions(cell, space, data):
    mesh = square(3, cell)
    ours = fem.Function(space(mesh))
    stock = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, ours.ufl_shape)))
    stock.interpolate(lambda x: np.array(data(x)))
    ours.interpolate(stock)
    assert norm(ours - stock) < 1e-12

    ours = random_function(ours.function_space)
    broken = fem.Function(fem.functionspace(mesh, ("DG", 6, ours.ufl_shape)))
    broken.interpolate(ours)
    assert norm(broken - ours) < 1e-11
    for source in (ours, broken, fem.Expression(ours, np.zeros((1, 2)))):
        back = fem.Function(ours.function_space)
        back.interpolate(source)
        assert_allclose(back.x.array, ours.x.array, atol=1e-9)


def test_sub_functions_interpolate_and_evaluate(kind):
    z = fem.Function(flow_space(square(3, kind)))
    z.sub(1).interpolate(lambda x: 7 + 0 * x[0])
    z.sub(0).interpolate(linear_flow)
    assert_allclose(bqe.evaluate(z, (0.3, 0.6)), [*linear_flow([0.3, 0.6]), 7])
    bqe.interpolate(z, ufl.as_vector([z[1], z[2], z[0] * 0 + 1]))
    assert_allclose(bqe.evaluate(z.sub(0).collapse(), (0.3, 0.6)), [linear_flow([0.3, 0.6])[1], 7])


@BOTH
def test_interpolation_on_some_cells_leaves_the_others(kind, space, data):
    tags = tagged(6, kind)
    u = fem.Function(space(tags.mesh))
    u.interpolate(data, tags.cell_tags.find(1))
    assert_allclose(bqe.evaluate(u, (0.3, 0.6)), data([0.3, 0.6]))
    assert not bqe.evaluate(u, (0.9, 0.6)).any()


@BOTH
def test_interpolation_between_a_mesh_and_its_submesh(space, data):
    tags = tagged(4)
    half, entity_map, *_ = dolfinx.mesh.create_submesh(tags.mesh, 2, tags.cell_tags.find(1))
    cells = all_cells(half)
    parents = entity_map.sub_topology_to_topology(cells, False)
    small, large = fem.Function(space(half)), fem.Function(space(tags.mesh))
    small.interpolate(interpolant(space(tags.mesh), data), parents, cells)
    large.interpolate(small, cells, parents)
    assert_allclose(bqe.evaluate(large, (0.2, 0.6)), data([0.2, 0.6]))


@BOTH
def test_interpolation_between_non_matching_meshes(kind, space, data):
    u = interpolant(space(square(5, kind)), data)
    lagrange = fem.functionspace(square(4, "triangle"), ("Lagrange", 2, u.ufl_shape))
    for V in (space(square(3)), lagrange, space(square(6, kind))):
        cells, target = all_cells(V.mesh), fem.Function(V)
        target.interpolate_nonmatching(
            u, cells, fem.create_interpolation_data(V, u.function_space, cells, 1e-10)
        )
        u = target
        assert_allclose(bqe.evaluate(u, POINTS), np.transpose(data(POINTS.T)), atol=1e-9)


def test_points_outside_the_other_mesh_are_reported():
    source, W = (
        interpolant(scalar_space(square(3)), quadratic),
        scalar_space(square(3, move=lambda x: 2 * x)),
    )
    cells = all_cells(W.mesh)
    data = fem.create_interpolation_data(W, source.function_space, cells)
    with pytest.warns(UserWarning, match="outside the other mesh"):
        fem.Function(W).interpolate_nonmatching(source, cells, data)
    with pytest.raises(ValueError, match=r"\(1.5, 0.5\) is outside the mesh"):
        bqe.evaluate(source, (1.5, 0.5))


def test_named_dofs_hold_what_they_say(kind):
    mesh = square(3, kind)
    z = fem.Function(flow_space(mesh))
    V = z.function_space.sub(0)
    z.sub(0).interpolate(linear_flow)
    for k, name in enumerate("xy"):
        dofs = bqe.named_dofs(V, name)
        assert_allclose(z.x.array[dofs.indices], linear_flow(dofs.coordinates.T)[k], atol=1e-13)
    flux = bqe.named_dofs(V, "flux")
    mesh.topology.create_connectivity(1, 2)
    expected = mesh.h(1, flux.entities) * (
        np.transpose(linear_flow(flux.coordinates.T)) * flux.normals
    ).sum(axis=1)
    assert_allclose(z.x.array[flux.indices], expected, atol=1e-13)
    with pytest.raises(ValueError, match="it has x, y, flux"):
        bqe.named_dofs(V, "value")
    with pytest.raises(TypeError, match=r"pass .sub\(i\)"):
        bqe.named_dofs(z.function_space, "x")


def test_dofs_have_coordinates_and_can_be_located_by_them(cell):
    mesh = square(4, cell)

    def left(x):
        return np.isclose(x[0], 0)

    side, Z = dolfinx.mesh.locate_entities_boundary(mesh, 1, left), flow_space(mesh)
    copies = fem.functionspace(mesh, basix.ufl.blocked_element(bqe.zienkiewicz_element(cell), (2,)))
    for V in (scalar_space(mesh), vector_space(mesh), copies):
        expected = fem.locate_dofs_topological(V, 1, side)
        assert_allclose(fem.locate_dofs_geometrical(V, left), np.sort(expected))
        assert_allclose(np.flatnonzero(left(V.tabulate_dof_coordinates().T)), np.sort(expected))
    pair = (Z.sub(0), Z.sub(0).collapse()[0])
    found, expected = (
        fem.locate_dofs_geometrical(pair, left),
        fem.locate_dofs_topological(pair, 1, side),
    )
    assert sorted(zip(*found, strict=True)) == sorted(zip(*expected, strict=True))


def test_bad_data_raises_on_every_rank_and_changes_nothing():
    mesh = square(3)
    u = interpolant(vector_space(mesh), linear_flow)
    before = u.x.array.copy()

    def fails_on_one_rank(x):
        return x[:2] * (1 // mesh.comm.rank)

    for data, error, message in [
        (quadratic, ValueError, "1 component"),
        (bump(mesh), ValueError, "1 component"),
        (lambda x: x[:2].T, ValueError, "a column for each"),
        (fails_on_one_rank, ZeroDivisionError, "zero"),
        ("x", TypeError, "must be a UFL expression"),
        (random_function(vector_space(square(3))), ValueError, "another mesh"),
    ]:
        with pytest.raises(error, match=message):
            u.interpolate(data)
    assert (u.x.array == before).all()
