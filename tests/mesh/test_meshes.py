"""Reading, checking, refining and splitting distributed meshes."""

import warnings

from mpi4py import MPI

import basix
import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from ufl import dS, ds, dx

import basix_quad_elements as bqe
from meshes import HOLE, boundary, from_cycles, grid, square, tagged
from problems import (
    constant,
    integral,
    interpolant,
    plate_forms,
    quadratic,
    random_function,
    scalar_space,
)
from processes import ROOT

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def measure(data, dim, tag):
    kind, tags = (dx, data.cell_tags) if dim == 2 else (ds, data.facet_tags)
    return integral(1 * kind(tag, domain=data.mesh, subdomain_data=tags))


def write(path, text):
    if COMM.rank == 0:
        path.write_text(text)
    COMM.barrier()
    return path


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", ["plate_with_hole", "mixed_with_hole"])
@pytest.mark.parametrize("split", [False, True])
def test_groups_survive_reading_splitting_and_refining(name, split):
    data = bqe.read_mesh(ROOT / f"demos/meshes/{name}.msh", COMM, split=split)
    assert isinstance(data, dolfinx.io.gmsh.MeshData)
    assert (data.mesh.basix_cell().name == "quadrilateral") == (split or name == "plate_with_hole")
    for each in (data, bqe.refine(data)):
        sizes = {key: measure(each, *group) for key, group in each.physical_groups.items()}
        expected = {
            "left": 1,
            "right": 1,
            "top": 2,
            "bottom": 2,
            "hole": 0.4 * np.pi,
            "domain": 2 - 0.04 * np.pi,
        }
        assert sizes == pytest.approx(expected, rel=2e-3)
    with pytest.raises(KeyError, match=r"no group named 'rim'; it has .*'hole'"):
        data.physical_groups["rim"]


@pytest.mark.three_ranks
def test_refined_meshes_have_the_ghosts_that_interior_facets_need(cell):
    coarse = tagged(4, cell, hole=True, distortion=0)
    alone = bqe.refine(tagged(4, cell, hole=True, distortion=0, comm=MPI.COMM_SELF), 2)
    fine = bqe.refine(coarse, 2)
    assert (
        fine.mesh.topology.index_map(2).size_global
        == 16 * coarse.mesh.topology.index_map(2).size_global
    )
    assert integral(1 * dS(fine.mesh)) == pytest.approx(integral(1 * dS(alone.mesh)))
    assert [measure(fine, 1, HOLE), measure(fine, 2, 1)] == pytest.approx([2, 0.375])


def test_overlapping_groups_keep_every_member(folder):
    text = """*NODE
1, 0, 0
2, 1, 0
3, 3, 0
4, 0, 1
5, 1, 1
6, 3, 1
7, 9, 9
*ELEMENT, TYPE=CPS4, ELSET=everything
1, 1, 2, 5, 4
2, 2, 5, 6, 3
*ELSET, ELSET=steel
2
*NSET, NSET=corner
6
"""
    data = bqe.read_mesh(write(folder / "sets.INP", text), COMM)
    for each in (data, bqe.refine(data)):
        groups = each.physical_groups
        assert [measure(each, *groups[name]) for name in ("everything", "steel")] == pytest.approx(
            [3, 2]
        )
        assert len(set(each.cell_tags.indices)) == len(each.cell_tags.indices)
        assert (each.cell_tags.values == groups["steel"].tag).sum() == len(
            each.cell_tags.find(groups["steel"].tag)
        )
        corner = dolfinx.mesh.compute_midpoints(
            each.mesh, 0, each.peak_tags.find(groups["corner"].tag)
        )
        assert_allclose(np.unique(np.vstack(COMM.allgather(corner)), axis=0), [[3, 1, 0]])


def test_a_file_without_groups_solves_and_warnings_reach_every_rank(folder):
    corners = np.array([[0, 0, 5], [2, 0, 5], [2, 1, 5], [0, 1, 5]], dtype=np.float32)
    points = np.vstack([corners, (corners + np.roll(corners, -1, axis=0)) / 2 + [0, 0.1, 0]])
    if COMM.rank == 0:
        meshio.write(folder / "curved.vtu", meshio.Mesh(points, [("quad8", [np.arange(8)])]))
    with pytest.warns(UserWarning, match="straightened"):
        data = bqe.read_mesh(folder / "curved.vtu", COMM)
    assert (data.cell_tags, data.facet_tags, data.physical_groups) == (None, None, {})
    assert data.mesh.geometry.x.dtype == np.float64
    assert integral(interpolant(scalar_space(data.mesh), 1.0) * dx) == pytest.approx(2)


def test_bad_files_raise_on_every_rank(folder):
    whole = (ROOT / "demos/meshes/plate_with_hole.msh").read_text()
    dart = "*NODE\n1,0,0\n2,1,0\n3,0.2,0.2\n4,0,1\n*ELEMENT, TYPE=S4\n1,1,2,3,4\n"
    for path, error, message in [
        (folder / "absent.msh", FileNotFoundError, "absent.msh"),
        (write(folder / "empty.msh", ""), ValueError, "empty"),
        (write(folder / "cut.msh", whole[: len(whole) // 2]), ValueError, "truncated"),
        (
            write(folder / "dart.inp", dart),
            ValueError,
            r"dart.inp: quadrilateral cell 0 at \(0.3, 0.3\) is not convex",
        ),
    ]:
        with pytest.raises(error, match=message):
            bqe.read_mesh(path, COMM)


def with_corner_at(position, n=4):
    """A grid whose last cell, and no other, has one vertex elsewhere."""
    points, cycles, edges = grid(n, distortion=0)
    points[-1] = position
    return from_cycles(points, cycles, edges, seed=0).mesh


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("position", "message"),
    [
        ((0.8, 0.8), r"cell 15 at \(0.825, 0.825\) is not convex \(angle 24\d.\d°\)"),
        ((0.875, 0.875), r"cell 15 .* not convex \(angle 180.0°\)"),
        ((0.5, 0.9), r"cell 15 .* not convex \(its edges cross\)"),
        ((1.0, 0.75), r"cell 15 .* not convex \(two of its vertices coincide\)"),
        ((np.nan, 1.0), "cell 15 .* non-finite coordinates"),
    ],
)
def test_a_bad_cell_is_named_on_every_rank_even_with_a_warm_cache(position, message):
    fem.form(plate_forms(scalar_space(square(4)))[0])
    W = scalar_space(with_corner_at(position))
    for call in (
        lambda: fem.form(plate_forms(W)[0]),
        lambda: fem.Function(W).interpolate(quadratic),
        lambda: bqe.clamped(W, boundary(W.mesh)),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_cells_that_go_bad_after_compiling_never_give_numbers():
    mesh = with_corner_at((1, 1))
    W = scalar_space(mesh)
    problem = bqe.LinearProblem(*plate_forms(W), [bqe.clamped(W, boundary(mesh))])
    form = fem.form(random_function(W) * dx)
    mesh.geometry.x[(mesh.geometry.x[:, :2] == 1).all(axis=1), :2] = 0.8
    assert np.isnan(COMM.allreduce(fem.assemble_scalar(form)))
    with pytest.raises(ValueError, match="not convex"):
        problem.solve()
    mesh.geometry.x[:, 1] = 0
    with pytest.raises(ValueError, match=r"not convex \(it has zero area\)"):
        problem.solve()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: with_corner_at((0.876, 0.876)), r"cell 15 .* nearly flat corner \(angle 179.08"),
        (
            lambda: square(4, distortion=0, move=lambda x: x * [1, 1e-5]),
            r"very thin \(aspect ratio 1e\+05",
        ),
    ],
)
def test_a_poor_cell_gets_one_warning(make, message):
    forms = plate_forms(scalar_space(make()))
    with pytest.warns(UserWarning, match=message) as caught:
        fem.form(list(forms))
    assert len(caught) == 1


def test_aspect_ratio_1000_gets_no_warning():
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert (
            fem.form(
                plate_forms(scalar_space(square(4, distortion=0, move=lambda x: x * [1, 1e-3])))[0]
            ).rank
            == 2
        )


def test_geometry_of_degree_five_and_surfaces_are_refused():
    quadrilateral = dolfinx.mesh.CellType.quadrilateral
    quintic = fem.coordinate_element(quadrilateral, 5, basix.LagrangeVariant.gll_warped)
    curved = fem.interpolate_geometry(square(3), quintic)
    surface = dolfinx.mesh.create_unit_square(COMM, 3, 3, quadrilateral, gdim=3)
    for mesh, message in [(curved, "geometry has degree 5"), (surface, "surface in 3D")]:
        w = fem.Function(scalar_space(mesh))
        for call in (
            lambda w=w: fem.form(w * dx),
            lambda w=w: w.interpolate(quadratic),
            lambda w=w: w.eval([0, 0, 0], 0),
        ):
            with pytest.raises(ValueError, match=message):
                call()


def test_bad_mesh_parameters_are_named():
    for arguments, message in [
        ((3, "trapezoidal"), "even"),
        ((0,), "positive"),
        ((4, "wavy"), "unknown mesh family"),
    ]:
        with pytest.raises(ValueError, match=message):
            bqe.create_unit_square(COMM, *arguments)


@pytest.mark.parametrize("levels", [12, 20, 10**12])
def test_refining_past_the_limit_on_cells_is_refused(levels):
    with pytest.raises(ValueError, match=r"limit of 50,000,000 cells .* at most 1[01] levels"):
        bqe.refine(square(4), levels)


def test_forms_on_a_mixed_mesh_take_constants_coefficients_and_tags():
    data = tagged(4, "mixed")
    mesh, x = data.mesh, ufl.SpatialCoordinate(data.mesh)
    w, c = interpolant(scalar_space(mesh), quadratic), constant(mesh, 1.0)
    material = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    material.x.array[data.cell_tags.indices] = data.cell_tags.values
    linear = interpolant(fem.functionspace(mesh, ("Lagrange", 1, (2,))), x)

    def form(w, x):
        return (
            c * material * w * x[0] * dx(degree=5)
            + w * dx(2, subdomain_data=data.cell_tags)
            + w * ds
            + w * x[1] * ds((1, 4), subdomain_data=data.facet_tags)
        )

    compiled = fem.form(form(w, linear))
    c.value = 3
    assert COMM.allreduce(fem.assemble_scalar(compiled)) == pytest.approx(
        integral(form(quadratic(x), x))
    )
