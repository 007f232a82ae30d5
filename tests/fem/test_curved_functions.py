"""Evaluation, interpolation and the exact sequence on curved meshes."""

from itertools import pairwise

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem

import basix_quad_elements as bqe
from basix_quad_elements.elements import family_of
from basix_quad_elements.fem.affine import affine_dofs
from basix_quad_elements.mesh.nearest import cells_at
from basix_quad_elements.mesh.parts import parts, vertex_coordinates
from basix_quad_elements.mesh.point_location import locate_points
from basix_quad_elements.shapes.dof_weights import dof_weights
from curved import derivatives, numbering, ring
from meshes import disc
from problems import scalar_space

pytestmark = pytest.mark.parallel
CASES = [("quadrilateral", 2, 2), ("triangle", 3, 3), ("quadrilateral", 4, 5), ("triangle", 2, 4)]


def circle(radius, count=97):
    angles = 2 * np.pi * (np.arange(count) + 0.3) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def sequence(mesh, k):
    makers = bqe.zienkiewicz_element, bqe.brinkman_element, bqe.pressure_element
    elements = [make(mesh.basix_cell(), degree=k - i) for i, make in enumerate(makers)]
    return [fem.Function(fem.functionspace(mesh, element)) for element in elements]


def randomise(u):
    u.x.array[:] = np.random.default_rng(0).normal(size=len(u.x.array))
    u.x.scatter_forward()


def times(matrix, u):
    result = matrix.createVecLeft()
    matrix.mult(u.x.petsc_vec, result)
    return result.array.copy()


@pytest.mark.parametrize(("cell", "p", "k"), CASES)
def test_points_are_found_on_both_sides_of_a_chord(cell, p, k):
    mesh = ring(cell, p, 2, around=5.5, everywhere=p == 3)
    w = sequence(mesh, k)[0]
    w.interpolate(lambda x: 1 + 2 * x[0] - 3 * x[1])
    x = np.vstack([circle(r) for r in (0.4, 0.402, 0.7, 0.995, 1)])
    np.testing.assert_allclose(bqe.evaluate(w, x), 1 + x @ [2, -3], atol=1e-10)
    # The first two are in the polygon, since the hole's chords come as near as 0.384.
    for point in *circle(0.395, 2), *circle(1.002, 2):
        with pytest.raises(ValueError, match="outside the mesh"):
            bqe.evaluate(w, point)
    gaps = cells_at(mesh, np.vstack([circle(0.995, 5), circle(0.39, 5), circle(1.02, 5)]))[1]
    np.testing.assert_allclose(gaps, np.repeat([0, 0.01, 0.02], 5), atol=4e-4)


@pytest.mark.parametrize(("cell", "p", "k"), CASES)
def test_eval_gives_the_curved_cells_own_polynomial(cell, p, k):
    mesh = ring(cell, p, 2, everywhere=p == 3)
    reference = np.array([[0.01, 0.5], [0.5, 0.01], [0.49, 0.49]])
    x = parts(mesh)[0].geometry().push_forward(reference)
    points, cells = np.pad(x.reshape(-1, 2), [(0, 0), (0, 1)]), np.arange(len(x)).repeat(3)
    for u in sequence(mesh, k)[:2]:
        randomise(u)
        exact = derivatives(u.function_space, u.x.array, reference, 0).reshape(len(points), -1)
        np.testing.assert_allclose(u.eval(points, cells), exact, atol=1e-9)
    owned = cells < mesh.topology.index_map(2).size_local
    for rank, (asked, holders) in enumerate(mesh.comm.allgather((points[owned], cells[owned]))):
        found = locate_points(mesh, asked[:, :2])
        assert (found == (holders if rank == mesh.comm.rank else -1)).all()


@pytest.mark.parametrize(("cell", "p"), [("quadrilateral", 2), ("triangle", 3)])
def test_stock_functions_have_their_derivatives_in_curved_cells(cell, p):
    mesh = ring(cell, p, 2, everywhere=True)
    f = fem.Function(fem.functionspace(mesh, ("P", 2 * p)))
    f.interpolate(lambda x: x[0] ** 2 + 3 * x[0] * x[1])
    x = np.vstack([circle(0.41, 7), circle(0.99, 7)])
    found = bqe.evaluate(ufl.as_vector([f, f.dx(0), f.dx(0).dx(1)]), x)
    exact = [x[:, 0] * (x @ [1, 3]), x @ [2, 3], np.full(len(x), 3)]
    np.testing.assert_allclose(found.T, exact, atol=1e-8)


@pytest.mark.parametrize(("cell", "p", "k"), CASES)
def test_the_interpolants_have_the_right_dofs_and_commute(cell, p, k):
    mesh = ring(cell, p, 2, everywhere=p == 3)
    w, u, q = sequence(mesh, k)
    W, V, Q = (f.function_space for f in (w, u, q))
    w.interpolate(lambda x: x[0] ** 3 - 2 * x[0] * x[1] ** 2)
    u.interpolate(lambda x: (-4 * x[0] * x[1], 2 * x[1] ** 2 - 3 * x[0] ** 2))
    tolerance = 1e-4 if k == 2 else 1e-9
    np.testing.assert_allclose(times(bqe.curl_matrix(W, V), w), u.x.petsc_vec.array, atol=tolerance)
    divergence = bqe.divergence_matrix(V, Q)
    np.testing.assert_allclose(times(divergence, u), 0, atol=1e-10)
    x = circle(0.99, 5)
    assert np.ptp(bqe.evaluate(bqe.stream_function(u), x) - bqe.evaluate(w, x)) < tolerance

    u.interpolate(lambda x: (x[0] ** 2 * x[1], x[0] + x[1] ** 3))
    geometry, (dofs, signs) = parts(mesh)[0].geometry(), numbering(V)
    functionals = dof_weights(family_of(V.ufl_element()), geometry)
    a, b = np.moveaxis(geometry.push_forward(functionals.points), 2, 0)
    exact = functionals.apply(np.stack([0 * a, a**2 * b, a + b**3], axis=2))
    np.testing.assert_allclose(u.x.array[dofs] * signs, exact, atol=1e-10)

    u.interpolate(lambda x: x[:2] * (x[0] if k > 2 else 1))
    q.interpolate(lambda x: 3 * x[0] if k > 2 else 2 + 0 * x[0])
    np.testing.assert_allclose(times(divergence, u), q.x.petsc_vec.array, atol=1e-10)


@pytest.mark.parametrize(("cell", "p", "k"), CASES[1:2])
def test_interpolation_is_a_projection(cell, p, k):
    for u in sequence(ring(cell, p, 2, everywhere=True), k):
        randomise(u)
        v = fem.Function(u.function_space)
        bqe.interpolate(v, 2 * u)
        np.testing.assert_allclose(v.x.array, 2 * u.x.array, atol=1e-9)


@pytest.mark.parametrize(("cell", "p", "k"), CASES)
def test_affine_functions_have_the_dofs_of_their_interpolants(cell, p, k):
    mesh = ring(cell, p, 2, everywhere=p == 3)
    for u in sequence(mesh, k)[:2]:
        table = np.array([[1.0, 2, -3], [0.5, -1, 4]])[: u.function_space.value_size]
        u.interpolate(lambda x, table=table: table[:, :1] + table[:, 1:] @ x[:2])
        dofs, vertices, amounts = affine_dofs(u.function_space)
        amounts[..., 1:] += amounts[..., :1] * vertex_coordinates(mesh)[vertices, None]
        np.testing.assert_allclose((amounts * table).sum(axis=(1, 2)), u.x.array[dofs], atol=1e-10)


def test_fluxes_are_named_on_the_arcs():
    fluxes = bqe.named_dofs(sequence(ring("triangle", 4, 2), 2)[1].function_space, "flux")
    on_rim = np.hypot(*fluxes.coordinates.T) > 0.9999
    radial = (fluxes.coordinates * fluxes.normals).sum(axis=1)[on_rim]
    assert MPI.COMM_WORLD.allreduce(len(radial)) >= 16
    np.testing.assert_allclose(abs(radial), 1, atol=1e-8)


def test_pictures_and_files_follow_the_arcs(folder):
    mesh = ring("quadrilateral", 2, 2)
    w = sequence(mesh, 2)[0]
    w.interpolate(lambda x: x[0])
    bqe.write_vtk(folder / "ring.vtu", {"w": w}, subdivisions=4)
    grid = meshio.read(folder / "ring.vtu")
    np.testing.assert_allclose(next(iter(grid.point_data.values())), grid.points[:, 0], atol=1e-12)
    radii = np.hypot(*grid.points.T[:2])
    assert radii.min() > 0.3999
    assert len(np.unique(grid.points[radii > 0.9998].round(9), axis=0)) == 4 * 16
    if figure := bqe.plot(mesh):
        cells, rims = (
            np.hypot(*np.vstack([path.vertices for path in lines.get_paths()]).T)
            for lines in figure.axes[0].collections
        )
        assert min((cells > 0.9998).sum(), (rims > 0.9998).sum()) >= 8 * 16
        assert (abs(abs(rims - 0.7) - 0.3) < 2e-4).all()


def test_functions_pass_to_curved_and_refined_meshes(kind):
    straight = disc(4, kind)
    curved = bqe.curve(straight)
    marked = bqe.refine(curved, cells=np.flatnonzero(parts(curved)[-1].coordinates()[:, 0, 0] > 0))
    meshes, x = [straight, curved, marked, bqe.refine(marked)], circle(0.999, 23)
    for space in lambda m: scalar_space(m, 4), lambda m: fem.functionspace(m, ("P", 4)):
        w, *others = (fem.Function(space(mesh)) for mesh in meshes)
        w.interpolate(lambda x: x[0] * (1 + x[1]))
        for source, target in [*pairwise([w, *others]), (w, others[-1])]:
            target.interpolate(source)
            np.testing.assert_allclose(bqe.evaluate(target, x), x[:, 0] * (1 + x[:, 1]), atol=1e-8)


def test_points_are_found_when_one_cell_alone_is_curved():
    mesh = bqe.curve(bqe.create_unit_square(MPI.COMM_SELF, 200))
    x = mesh.geometry.x
    x[np.isclose(x[:, :2], (0.9975, 1)).all(axis=1), 1] += 1e-4
    points = np.array([[0.9975, 1.00005], [0.1013, 0.2013]])
    middles = dolfinx.mesh.compute_midpoints(mesh, 2, locate_points(mesh, points))
    np.testing.assert_allclose(middles[:, :2], [[0.9975, 0.9975], [0.1025, 0.2025]], atol=1e-4)
