"""DOLFINx's own calls, with these elements on curved meshes."""

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from ufl import div, ds, dx, grad, inner

import basix_quad_elements as bqe
from basix_quad_elements.fem.dofs import entity_dofs
from curved import bend, of_degree, ring
from meshes import boundary, square
from problems import (
    hessian,
    integral,
    interpolant,
    random_function,
    scalar_space,
    vector_space,
)

pytestmark = pytest.mark.parallel


def write_disc(path, cell):
    gmsh = pytest.importorskip("gmsh")
    if MPI.COMM_WORLD.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        options = {"General.Terminal": 0, "Mesh.ElementOrder": 2, "Mesh.MeshSizeMax": 0.25}
        for name, value in (options | {"Mesh.RecombineAll": cell == "quadrilateral"}).items():
            gmsh.option.setNumber(name, value)
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1], 1)
        gmsh.model.addPhysicalGroup(1, [1], 2)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
        gmsh.finalize()


def test_a_second_order_gmsh_file_is_read_and_solved_by_stock_calls(cell, folder):
    write_disc(folder / "disc.msh", cell)
    data = dolfinx.io.gmsh.read_from_msh(folder / "disc.msh", MPI.COMM_WORLD, gdim=2)
    W, rim = scalar_space(data.mesh, 4), data.facet_tags.find(2)
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    a, L = inner(hessian(u), hessian(v)) * dx, inner(1.0, v) * dx
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    by_hand = fem.dirichletbc(0.0, fem.locate_dofs_topological(W, 1, rim), W)
    for bc in (by_hand, bqe.clamped(W, rim)):
        problem = dolfinx.fem.petsc.LinearProblem(
            a, L, bcs=[bc], petsc_options=options, petsc_options_prefix="disc"
        )
        w = problem.solve()
        # The solution is (1 − r²)² / 64. The polygon's deflection is 2 % too small.
        assert bqe.evaluate(w, (0, 0)) == pytest.approx(1 / 64, rel=1e-4)
        assert integral(div(grad(w)) * ds) == pytest.approx(2 * np.pi / 8, rel=1e-3)


def test_the_dofs_of_a_curved_edge_are_located_on_the_curve(cell):
    V = vector_space(ring(cell, 2, 2))
    found = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.hypot(*x[:2]), 1))
    x = V.tabulate_dof_coordinates()
    fluxes = entity_dofs(V, 1)[boundary(V.mesh), 0]
    outer = fluxes[np.hypot(*x[fluxes, :2].T) > 0.7]
    assert V.mesh.comm.allreduce(len(outer)) == 16
    assert np.isin(outer, found).all()


def test_a_constant_in_a_stock_condition_has_moments_along_curved_edges():
    V = vector_space(bend(of_degree(square(3), 2)), 3)
    u, flow = fem.Function(V), np.array([2.0, -3.0])
    fem.dirichletbc(flow, np.arange(len(u.x.array), dtype=np.int32), V).set(u.x.array)
    assert_allclose(u.x.array, interpolant(V, flow).x.array, atol=1e-12)


@pytest.mark.parametrize("degree", [None, 3], ids=["stock", "ours"])
def test_non_matching_interpolation_finds_the_points_in_slivers(degree):
    w = random_function(scalar_space(bend(of_degree(square(3), 2), 0.15)))
    target = of_degree(square(7, "triangle", move=lambda x: 0.2 + 0.6 * x), 2)
    V = scalar_space(target, degree) if degree else fem.functionspace(target, ("DG", 4))
    cells, u = np.arange(len(V.dofmap.list), dtype=np.int32), fem.Function(V)
    u.interpolate_nonmatching(w, cells, fem.create_interpolation_data(V, w.function_space, cells))

    def values(x):
        everyone = target.comm.allgather(x[:2].T)
        ends = np.cumsum([len(points) for points in everyone])
        return np.split(bqe.evaluate(w, np.vstack(everyone)), ends)[target.comm.rank]

    expected = fem.Function(V)
    expected.interpolate(values)
    assert_allclose(u.x.array, expected.x.array, atol=1e-10)


def test_non_matching_interpolation_reaches_a_rim_that_passes_its_nodes_box(cell):
    source, target = (ring(cell, 2, 1, around=n, distortion=0) for n in (9, 31))
    target.geometry.x[:] *= np.where(np.hypot(*target.geometry.x.T[:2]) > 0.9, 0.999, 1.1)[:, None]
    w, u = interpolant(scalar_space(source, 3), 1.0), fem.Function(scalar_space(target))
    cells = np.arange(len(target.geometry.dofmaps[0]), dtype=np.int32)
    data = fem.create_interpolation_data(u.function_space, w.function_space, cells)
    u.interpolate_nonmatching(w, cells, data)
    assert_allclose(u.x.array, interpolant(u.function_space, 1.0).x.array, atol=1e-9)


def test_a_form_does_not_join_a_curved_mesh_and_its_polygon():
    polygon = square(3)
    w = fem.Function(scalar_space(polygon))
    with pytest.raises(NotImplementedError, match="another degree or variant"):
        fem.form(w * dx(of_degree(polygon, 2)))


def test_a_function_reaches_a_submesh_a_rim_and_an_expression_on_facets():
    mesh = bend(of_degree(square(3), 2))
    u, n = random_function(vector_space(mesh)), ufl.FacetNormal(mesh)
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 0.8)
    half, cell_map, *_ = dolfinx.mesh.create_submesh(mesh, 2, cells)
    copy, own = fem.Function(vector_space(half)), np.arange(len(half.geometry.dofmaps[0]))
    parents = cell_map.sub_topology_to_topology(own.astype(np.int32), inverse=False)
    copy.interpolate(u, parents, own)
    assert integral(inner(copy - u, copy - u) * dx(half), entity_maps=[cell_map]) < 1e-22

    rim, rim_map, *_ = dolfinx.mesh.create_submesh(mesh, 1, boundary(mesh))
    one = fem.Function(fem.functionspace(rim, ("P", 1)))
    one.x.array[:] = 1
    flux = integral(one * inner(u, n) * ds(mesh, degree=19), entity_maps=[rim_map])
    assert flux == pytest.approx(integral(div(u) * dx), rel=1e-11)

    mesh.topology.create_entity_permutations()
    kind, (t, weights) = fem.IntegralType.exterior_facet, np.polynomial.legendre.leggauss(10)
    pairs = fem.compute_integration_domains(kind, mesh.topology, boundary(mesh)).reshape(-1, 2)
    fluxes = inner(u, n) * ufl.classes.FacetJacobianDeterminant(mesh)
    values = fem.Expression(fluxes, (1 + t[:, None]) / 2).eval(mesh, pairs)
    assert mesh.comm.allreduce((values @ weights).sum() / 2) == pytest.approx(flux, rel=1e-11)
