"""The hook disturbs nobody, and stops other packages from misreading the DoFs."""

import bdb
import inspect
import pydoc
import traceback

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose

import basix_quad_elements as bqe
from basix_quad_elements.upstream.intercept import intercept
from meshes import BOTTOM, LEFT, TOP, boundary, disc, facets, square, tagged
from problems import constant, interpolant, quadratic, scalar_space, vector_space


def test_a_traceback_through_intercepted_calls_can_be_read():
    v = ufl.TestFunction(fem.functionspace(square(2), ("P", 1)))
    with pytest.raises(ValueError, match="restricted") as caught:
        fem.form(v * ufl.dS)
    text = "".join(
        traceback.TracebackException.from_exception(caught.value, capture_locals=True).format()
    )
    assert "in form\n" in text
    assert "_target = " in text


def test_a_debugger_steps_through_a_function_that_is_intercepted_twice():
    offset = 1

    def add(x, y=2, *, z=3):
        return x + y + z + offset

    class Stepper(bdb.Bdb):
        def user_line(self, frame):
            seen.update(frame.f_locals)

    seen = {}
    for _ in range(2):
        intercept(add, lambda stock, *args, **kwargs: 2 * stock(*args, **kwargs))
    assert Stepper().runcall(add, 10) == 64
    assert (seen["x"], seen["offset"], offset) == (10, 1, 1)


def test_help_shows_the_original_signatures_and_source():
    assert inspect.getfullargspec(fem.dirichletbc).args == ["value", "dofs", "V"]
    assert "def interpolate(" in inspect.getsource(fem.Function.interpolate)
    text = pydoc.render_doc(fem.Function) + pydoc.render_doc(fem.form)
    assert "cells0" in text
    assert "_target" not in text


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", ["triangle", "mixed"])
def test_one_rank_alone_can_read_a_condition_whose_data_has_changed(kind):
    data = tagged(6, kind)
    mesh, time = data.mesh, constant(data.mesh, 1.0)
    W, V, edges = scalar_space(mesh), vector_space(mesh), facets(data, LEFT, TOP, BOTTOM)
    w = interpolant(W, quadratic)

    def conditions():
        return [
            bqe.clamped(W, edges, w),
            bqe.simply_supported(W, edges, lambda x: time.value * quadratic(x)),
            bqe.point_support(W, [(0.5, 0), (1, 1)], time),
            bqe.slip(V, edges, time),
        ]

    def values(bc):
        x = np.zeros(bc.g.x.array.shape)
        bc.set(x)
        return x

    bcs = conditions()
    for rank in range(mesh.comm.size):
        time.value += 1
        w.x.array[:] *= 2
        found = [values(bc) for bc in bcs] if mesh.comm.rank == rank else []
        for x, fresh in zip(found, conditions(), strict=False):
            assert_allclose(x, values(fresh), atol=1e-8)


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_lifting_reads_data_that_jumps_between_ranks_as_a_new_condition_does():
    mesh = disc(2, "triangle")
    V, speed = vector_space(mesh), constant(mesh, 1.0)
    a = fem.form(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
    old = bqe.velocity(V, boundary(mesh), speed * ufl.FacetNormal(mesh))
    speed.value = 2
    lifted = []
    for bc in (old, bqe.velocity(V, boundary(mesh), speed * ufl.FacetNormal(mesh))):
        lifted.append(b := fem.Function(V).x.array)
        bc.set(b.copy())
        fem.apply_lifting(b, [a], [[bc]])
        bc.set(b)
    assert_allclose(*lifted, atol=1e-14)


@pytest.mark.parametrize("space", [scalar_space, vector_space])
def test_other_packages_cannot_take_the_dofs_for_point_values(space):
    V = space(square(2))
    assert not V.element.interpolation_ident
    reference = V.element.basix_element
    assert reference.tabulate(0, np.zeros((1, 2))).shape[2] == 12
    for name in ("interpolation_matrix", "x"):
        with pytest.raises(TypeError, match=r"use bqe\.interpolate"):
            getattr(reference, name)
    assert fem.functionspace(V.mesh, ("P", 1)).element.basix_element.interpolation_matrix.size == 16
    with pytest.raises(NotImplementedError, match=r"use bqe\.write_vtk"):
        exec("V.tabulate_dof_coordinates()", {"__name__": "scifem.xdmf", "V": V})
