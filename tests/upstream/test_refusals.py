"""The stock calls that cannot be right on these elements say so, and name what to use."""

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from ufl import dx

from meshes import square
from problems import (
    flow_space,
    integral,
    interpolant,
    linear_flow,
    plate_forms,
    random_function,
    scalar_space,
    vector_space,
)

pytestmark = pytest.mark.parallel
BOTH = pytest.mark.parametrize("space", [scalar_space, vector_space])


@BOTH
@pytest.mark.parametrize("module", [fem, dolfinx.fem.petsc])
def test_reference_cell_operators_are_refused(module, space):
    V = space(square(3))
    other = fem.functionspace(V.mesh, ("Lagrange", 1, V.value_shape))
    for pair in [(V, other), (other, V)]:
        with pytest.raises(NotImplementedError, match=r"use Function\.interpolate"):
            module.interpolation_matrix(*pair)
        for operator in (module.discrete_curl, module.discrete_gradient):
            with pytest.raises(NotImplementedError, match=r"use bqe\.curl_matrix"):
                operator(*pair)
    assert module.interpolation_matrix(other, other) is not None


@BOTH
def test_stock_writers_refuse_the_elements_and_take_their_interpolants(folder, space):
    u = random_function(space(square(3)))
    mesh = u.function_space.mesh
    lagrange = interpolant(fem.functionspace(mesh, ("Lagrange", 1, u.ufl_shape)), u)
    refused = pytest.raises(NotImplementedError, match=r"use bqe\.write_vtk")
    for writer, name in [(io.XDMFFile, "a.xdmf"), (io.VTKFile, "a.pvd")]:
        with writer(mesh.comm, folder / name, "w") as file:
            file.write_mesh(mesh)
            file.write_function(lagrange)
            with refused:
                file.write_function(u)
    with refused:
        io.VTXWriter(mesh.comm, folder / "a.bp", [lagrange, u])
    with io.VTXWriter(mesh.comm, folder / "a.bp", [lagrange]) as file:
        file.write(0.0)
    with pytest.raises(RuntimeError, match="Lagrange"):
        dolfinx.plot.vtk_mesh(u.function_space)


def test_meshes_from_stock_readers_work(folder):
    mesh = square(3)
    with io.XDMFFile(mesh.comm, folder / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
    with io.XDMFFile(mesh.comm, folder / "a.xdmf", "r") as file:
        from_xdmf = file.read_mesh()
    io.vtkhdf.write_mesh(folder / "a.vtkhdf", mesh)
    for read in (from_xdmf, io.vtkhdf.read_mesh(mesh.comm, str(folder / "a.vtkhdf"), gdim=2)):
        assert integral(
            ufl.div(interpolant(vector_space(read), linear_flow)) * dx
        ) == pytest.approx(3)


def test_other_calls_without_a_meaning_are_refused():
    mesh = square(3)
    w, Z = fem.Function(scalar_space(mesh)), flow_space(mesh)
    none = np.zeros(0, dtype=np.int32)
    for call, message in [
        (lambda: fem.mixed_topology_form([w * dx]), r"use bqe\.read_mesh"),
        (lambda: w.interpolate(12345), "C function pointer"),
        (lambda: fem.dirichletbc(np.zeros(3), none, Z), "sub-spaces"),
        (lambda: fem.locate_dofs_geometrical(Z, lambda x: x[0] < 1), "sub-spaces"),
        (lambda: fem.create_interpolation_data(Z, Z, none), r"each \.sub"),
    ]:
        with pytest.raises(NotImplementedError, match=message):
            call()
    for V in (Z, Z.sub(0)):
        with pytest.raises(RuntimeError, match="tabulate coordinates"):
            V.tabulate_dof_coordinates()


def test_what_a_mixed_mesh_cannot_do_is_refused():
    mesh = square(4, "mixed")
    W = scalar_space(mesh)
    w, v, (a, L) = fem.Function(W), ufl.TestFunction(W), plate_forms(W)
    for call in [
        lambda: fem.form(a),
        lambda: fem.form([L]),
        lambda: fem.Expression(v, np.zeros((1, 2))),
        lambda: fem.form(w * fem.Function(scalar_space(square(4, "triangle"))) * dx(mesh)),
        lambda: fem.pack_coefficients(fem.form(w * dx)),
    ]:
        with pytest.raises(NotImplementedError, match=r"on a mixed mesh.*split=True"):
            call()
