"""Connected surfaces, cell data and subdivisions in files for ParaView."""

from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose

import basix_quad_elements as bqe
from basix_quad_elements.io.cellwise_constant import is_cellwise_constant
from basix_quad_elements.io.subsampling import _default_subdivisions
from meshes import from_cycles, square
from problems import flow_space, interpolant, quadratic, random_function, scalar_space, vector_space

COMM = MPI.COMM_WORLD


def real(data, name):
    return data.get(name, data.get(f"{name}_real"))


def free_length(grid):
    """The length of the edges that no other cell runs along in the opposite sense."""
    rings = [np.stack([b.data, np.roll(b.data, -1, axis=1)], -1).reshape(-1, 2) for b in grid.cells]
    edges = set(map(tuple, np.vstack(rings).tolist()))
    free = grid.points[[edge for edge in edges if edge[::-1] not in edges]]
    return np.linalg.norm(free[:, 1] - free[:, 0], axis=1).sum()


@pytest.mark.parallel
def test_a_connected_surface_has_free_edges_only_on_the_boundary(kind, folder):
    w = interpolant(scalar_space(square(4, kind, hole=True)), quadratic)
    bqe.write_vtk(folder / "a.vtu", {"w": w}, connected=True)
    grid = meshio.read(folder / "a.vtu")
    assert free_length(grid) == pytest.approx(4 + 2)
    assert len(grid.points) == 17**2 - 7**2
    assert_allclose(real(grid.point_data, "w"), quadratic(grid.points.T), atol=1e-12)


def test_a_slit_stays_open_and_a_jump_takes_the_mean(folder):
    points = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]], dtype=float)
    fan = np.array([[0, i, i + 1] for i in range(1, 5)])
    w = random_function(vector_space(from_cycles(points, [fan], {}).mesh))
    bqe.write_vtk(folder / "apart.vtu", {"w": w})
    bqe.write_vtk(folder / "joined.vtu", {"w": w}, connected=True)
    apart, joined = (meshio.read(folder / f"{name}.vtu") for name in ("apart", "joined"))
    assert free_length(joined) == pytest.approx(4 * 2**0.5 + 2)
    sides, mean = (
        real(grid.point_data, "w")[np.isclose(grid.points, [0, 0.25, 0]).all(axis=1), 1]
        for grid in (apart, joined)
    )
    assert abs(sides[0] - sides[1]) > 1e-4
    assert_allclose(mean, [sides.mean()], strict=True)


@pytest.mark.parametrize("connected", [False, True])
@pytest.mark.parallel
def test_piecewise_constants_are_cell_data(connected, folder):
    z = fem.Function(flow_space(square(3, "mixed")), dtype=np.complex128)
    bqe.interpolate(z.sub(1), lambda x: x[0] + 2j * x[1])
    u, p = ufl.split(z)
    fields = {"u": u, "p <σ>": z.sub(1), "pair": ufl.as_vector([p, 2 * p])}
    bqe.write_vtk(folder / "a.vtu", fields, subdivisions=2, connected=connected)
    grid = meshio.read(folder / "a.vtu")
    assert set(grid.point_data) == {"u_real", "u_imag"}
    for i, block in enumerate(grid.cells):
        expected = bqe.evaluate(z.sub(1), grid.points[block.data].mean(axis=1))
        assert_allclose(grid.cell_data["p <σ>_real"][i], expected.real)
        assert_allclose(grid.cell_data["pair_imag"][i], np.outer(expected.imag, [1, 2, 0]))
    with pytest.raises(TypeError, match="mix real and complex"):
        bqe.write_vtk(
            folder / "a.vtu", {"u": u, "real": fem.Function(z.function_space, dtype=float)}
        )


def test_only_what_cannot_vary_in_a_cell_counts_as_constant():
    mesh = square(2)
    linear = bqe.pressure_element(degree=1)
    tensor = basix.ufl.element("DG", "quadrilateral", 0, shape=(2, 2), symmetry=True)
    z = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element([tensor, linear])))
    k, c = fem.Function(fem.functionspace(mesh, ("DG", 0))), fem.Constant(mesh, 2.0)
    choice = ufl.conditional(ufl.gt(k, 1), c, ufl.variable(k) ** 2)
    assert all(map(is_cellwise_constant, [k, z.sub(0), z[3], choice, ufl.dot(z.sub(0), z.sub(0))]))
    varying = [z, z.sub(1), z[4], z[0] + z[4], k * ufl.SpatialCoordinate(mesh)[0], ufl.dot(z, z)]
    assert not any(map(is_cellwise_constant, varying))


def test_a_series_with_a_pressure_at_its_points_keeps_it_there(folder):
    """That is how release 0.1.0 wrote DG0."""
    if COMM.rank == 0:
        old = meshio.Mesh(
            np.eye(3), [("triangle", [[0, 1, 2]])], {"p": np.zeros(3), "p_real": [0.0] * 3}
        )
        old.write(folder / "old_000000.vtu")
        (folder / "old.pvd").write_text(
            "<?xml version='1.0' encoding='utf-8'?>\n"
            '<VTKFile type="Collection" version="0.1"><Collection>'
            '<DataSet timestep="0.0" file="old_000000.vtu" /></Collection></VTKFile>'
        )
    p = interpolant(fem.functionspace(square(2), ("DG", 0)), 3.0)
    for name in ("old", "new"):
        for t in (1.0, 2.0):
            bqe.write_vtk(folder / f"{name}.pvd", {"p": p}, t)
    steps = [step.get("file") for step in ElementTree.parse(folder / "old.pvd").iter("DataSet")]
    assert steps == [f"old_00000{i}.vtu" for i in range(3)]
    old, new = meshio.read(folder / steps[2]), meshio.read(folder / "new_000001.vtu")
    for values in (real(old.point_data, "p"), real(old.cell_data, "p"), real(new.cell_data, "p")):
        assert_allclose(values, 3)
    assert not new.point_data


def test_subdivisions_rise_with_the_degree_and_fall_with_the_number_of_cells():
    def default(mesh, element):
        return _default_subdivisions(mesh, [2 * fem.Function(fem.functionspace(mesh, element))])

    coarse, fine = square(4), bqe.create_unit_square(COMM, 64)
    scalars = [bqe.zienkiewicz_element(degree=k) for k in range(2, 6)]
    assert [default(coarse, element) for element in scalars] == [4, 8, 12, 16]
    assert default(coarse, bqe.brinkman_element(degree=2)) == default(coarse, ("P", 3, (2,))) == 8
    assert [default(fine, scalars[0]), default(fine, scalars[3])] == [4, 6]
    with pytest.raises(ValueError, match=r"between 1 and 16, got 2\.5"):
        bqe.plot(fem.Function(scalar_space(coarse)), subdivisions=2.5)
