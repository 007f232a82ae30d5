"""Functions, meshes and tags come back from a checkpoint as they were, on any number of ranks."""

import gc
import weakref

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
from basix.ufl import blocked_element, mixed_element
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from numpy.testing import assert_allclose, assert_array_equal

import basix_quad_elements as bqe
from adapted import angles, cell_set, l_shape, refined_at, scattered
from basix_quad_elements.fem.dofs import fill_unused_dofs
from basix_quad_elements.mesh.parts import boundary_edges, diagonals, is_mixed
from mesh_samples import slab
from meshes import LEFT, disc, square, tagged
from problems import interpolant, quadratic, random_function, scalar_space

COMM = MPI.COMM_WORLD
POINTS = np.random.default_rng(0).uniform(0, 1, (60, 2))


def elements(cell, dtype=float):
    def lagrange(family, degree, **options):
        return basix.ufl.element(family, cell, degree, dtype=dtype, **options)

    found = {}
    for k in range(2, 6):
        found[f"w{k}"] = bqe.zienkiewicz_element(cell, dtype, degree=k)
        found[f"u{k}"] = bqe.brinkman_element(cell, dtype, degree=k - 1)
        found[f"p{k}"] = bqe.pressure_element(cell, dtype, degree=k - 2)
    return found | {
        "flow": mixed_element([found["u4"], found["p4"]]),
        "nested": mixed_element(
            [mixed_element([found["u2"], found["p2"]]), blocked_element(found["w3"], (2,))]
        ),
        "copies": blocked_element(found["w4"], (2,)),
        "tensor": blocked_element(found["p3"], (2, 2)),
        "symmetric": blocked_element(found["w3"], (2, 2), symmetry=True),
        "P1": lagrange("P", 1, shape=(2, 2)),
        "DG0": lagrange("DG", 0, shape=(3,)),
    }


def noise(mesh, element, dtype=float):
    """Random DoFs hide no mistake in an order or a sign."""
    V = fem.functionspace(mesh, element)
    u = fem.Function(V, dtype=dtype)
    random = np.random.default_rng(mesh.comm.rank)
    values = random.normal(size=(len(u.x.array), 2)) @ [1, 1j]
    u.x.array[:] = values if np.iscomplexobj(u.x.array) else values.real
    fill_unused_dofs(u)
    u.x.scatter_forward()
    return u


def values_of(u, points=POINTS):
    if u.ufl_element().is_mixed:
        parts = [values_of(part, points) for part in u.split()]
        return np.hstack([part.reshape(len(points), -1) for part in parts])
    return bqe.evaluate(u, points)


def assert_same(saved, fields, points=POINTS, rtol=1e-12):
    assert list(saved) == list(fields)
    for name, u in fields.items():
        assert (saved[name].name, saved[name].dtype) == (name, u.dtype)
        assert saved[name].ufl_element() == u.ufl_element()
        expected = values_of(u, points)
        assert_allclose(values_of(saved[name], points), expected, atol=rtol * abs(expected).max())


def places(data, dim, entities):
    """The middles of some entities, from all ranks."""
    data.mesh.topology.create_connectivity(dim, 2)
    x = dolfinx.mesh.compute_midpoints(data.mesh, dim, entities)[:, :2] @ [1, 1j]
    return set(np.concatenate(data.mesh.comm.allgather(x)).round(9))


@pytest.mark.parallel
def test_every_element_comes_back_on_other_ranks(kind, folder):
    mesh = square(3, kind)
    fields = {name: noise(mesh, e) for name, e in elements(mesh.basix_cell()).items()}
    bqe.write_checkpoint(folder / "a.h5", fields)
    alone = bqe.read_checkpoint(folder / "a.h5", MPI.COMM_SELF)
    assert_same(alone, fields)
    assert cell_set(alone.mesh) == cell_set(mesh)

    if COMM.rank == 0:
        bqe.write_checkpoint(folder / "b.h5", alone)
    assert_same(bqe.read_checkpoint(folder / "b.h5", COMM), fields)
    assert (folder / "b.h5").read_bytes() == (folder / "a.h5").read_bytes()


@pytest.mark.three_ranks
@pytest.mark.parallel
def test_a_file_of_two_ranks_is_read_on_one_and_on_all(folder):
    pair = COMM.Split(COMM.rank // 2)
    expected = None
    if COMM.rank < 2:
        mesh = square(5, "mixed", comm=pair)
        z = noise(mesh, elements(mesh.basix_cell())["flow"])
        bqe.write_checkpoint(folder / "a.h5", {"z": z})
        expected = values_of(z)
    expected = COMM.bcast(expected)
    for comm in (MPI.COMM_SELF, COMM):
        z = bqe.read_checkpoint(folder / "a.h5", comm)["z"]
        assert_allclose(values_of(z), expected, atol=1e-12 * abs(expected).max())
    pair.Free()


@pytest.mark.three_ranks
@pytest.mark.parallel
def test_a_rank_may_have_no_cells(folder):
    data = tagged(1)
    fields = {"z": noise(data.mesh, elements("quadrilateral")["nested"], complex)}
    bqe.write_checkpoint(folder / "a.h5", fields, data=data)
    saved = bqe.read_checkpoint(folder / "a.h5")
    assert_same(saved, fields)
    assert places(saved.data, 1, bqe.group(saved.data, LEFT)) == {0.5j}


@pytest.mark.parallel
def test_lagrange_elements_come_back_alone_and_beside_ours(kind, folder):
    mesh, variants = square(3, kind), basix.LagrangeVariant
    cell = mesh.basix_cell()
    quartic = basix.ufl.element("P", cell, 4, variants.equispaced, shape=(2,))
    kinds = {
        "P3": ("P", 3),
        "DG1": ("DG", 1),
        "DG2": ("DG", 2, (2,)),
        "modal": basix.ufl.element("DG", cell, 2, variants.legendre),
        "symmetric": basix.ufl.element("P", cell, 2, shape=(2, 2), symmetry=True),
        "one copy": ("P", 3, (1,)),
        "coupled": mixed_element([quartic, bqe.brinkman_element(cell, degree=2)]),
    }
    fields = {name: noise(mesh, element) for name, element in kinds.items()}
    fields["part"] = fields["coupled"].sub(0)
    bqe.write_checkpoint(folder / "a.h5", fields)
    assert_same(bqe.read_checkpoint(folder / "a.h5", MPI.COMM_SELF), fields)


@pytest.mark.parallel
def test_a_part_of_a_function_comes_back_as_a_function_of_its_own(folder):
    mesh = square(3, "mixed")
    kinds = elements(mesh.basix_cell())
    z, copies, tensor = (noise(mesh, kinds[name]) for name in ("nested", "copies", "P1"))
    fields = {
        "flow": z.sub(0),
        "u": z.sub(0).sub(0),
        "p": z.sub(0).sub(1),
        "pair": z.sub(1),
        "collapsed": z.sub(1).collapse(),
        "copy": copies.sub(1),
        "entry": tensor.sub(2),
    }
    bqe.write_checkpoint(folder / "a.h5", fields)
    saved = bqe.read_checkpoint(folder / "a.h5", MPI.COMM_SELF)
    assert_same(saved, fields)
    assert saved["pair"].function_space is saved["collapsed"].function_space


@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_precision_and_imaginary_parts_are_kept(real, folder):
    mesh = square(3, "mixed", dtype=real)
    kinds, types = elements(mesh.basix_cell(), real), (real, np.result_type(real, np.complex64))
    fields = {f"{n} {t}": noise(mesh, kinds[n], t) for n in ("w3", "flow", "P1") for t in types}
    bqe.write_checkpoint(folder / "a.h5", fields)
    saved = bqe.read_checkpoint(folder / "a.h5", MPI.COMM_SELF)
    assert saved.mesh.geometry.x.dtype == real
    assert_same(saved, fields, rtol=16 * np.finfo(real).eps)


@pytest.mark.parallel
def test_a_stock_mesh_that_was_moved_keeps_its_values_at_vertices(folder):
    """There the field jumps, and the cell that came first in the input decides."""
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4, ghost_mode=dolfinx.mesh.GhostMode.none)
    mesh.geometry.x[:, :2] = 1e6 + 1024 * mesh.geometry.x[:, :2]
    vertices = 1e6 + 256 * np.array(list(np.ndindex(5, 5)))
    fields = {"p": noise(mesh, ("DG", 0)), "u": noise(mesh, bqe.brinkman_element("triangle"))}
    bqe.write_checkpoint(folder / "a.h5", fields)
    assert_same(bqe.read_checkpoint(folder / "a.h5", MPI.COMM_SELF), fields, vertices)


@pytest.mark.parallel
def test_owners_values_count_and_the_function_is_left_alone(folder):
    w = interpolant(scalar_space(square(3)), quadratic)
    w.x.array[w.x.index_map.size_local :] = 99
    before = w.x.array.copy()
    bqe.write_checkpoint(folder / "a.h5", w)
    assert_array_equal(w.x.array, before)
    saved = bqe.read_checkpoint(folder / "a.h5")["f"]
    assert_allclose(bqe.evaluate(saved, POINTS), quadratic(POINTS.T), atol=1e-12)


@pytest.mark.parallel
def test_names_stay_text_and_the_time_comes_back(folder):
    W = scalar_space(square(2))
    names = ["a/b", "a", "/", ".", "..", "header", 'σ "x" \\ 😀', " "]
    fields = {name: random_function(W, seed) for seed, name in enumerate(names)}
    path = folder / "new" / "Zustand ü %d.0"
    bqe.write_checkpoint(str(path), dict(list(fields.items())[:: 1 if COMM.rank == 0 else -1]), 0.1)
    saved = bqe.read_checkpoint(str(path))
    assert_same(saved, fields)
    assert saved.t == 0.1
    assert saved.data[1:] == (None, None, None, None, {})
    with pytest.raises(KeyError, match=r"no field named .*b.*; it has .*a/b"):
        saved["b"]


SETS = """*Elset, elset=Slab, generate\n1, 8\n*Nset, nset=Slab, generate\n1, 15
*Elset, elset=Root/ü\n1, 5\n*Nset, nset=Root/ü\n1, 6, 11\n*Surface, name=Tip\n4, E2\n8, E2\n"""


def memberships(data):
    """What each way of asking for a group finds."""
    found = {}
    for tags in (data.peak_tags, data.facet_tags, data.cell_tags):
        dim = tags.dim
        for name, (_, tag) in data.physical_groups.items():
            found[dim, name] = places(data, dim, tags.find(tag))
        for tag in range(8):
            found[dim, tag] = places(data, dim, tags.find(tag))
            found[dim, "values", tag] = places(data, dim, tags.indices[tags.values == tag])
    return found | {dim: places(data, dim, bqe.group(data, "Root/ü", dim=dim)) for dim in range(3)}


@pytest.mark.parametrize("rounds", [0, 2])
@pytest.mark.parallel
def test_overlapping_groups_and_names_of_two_dimensions_come_along_unasked(rounds, folder):
    if COMM.rank == 0:
        (folder / "a.inp").write_text(slab() + SETS, "utf-8")
    data = refined_at(bqe.read_mesh(folder / "a.inp"), lambda z: z == 0, rounds)
    bqe.write_checkpoint(folder / "a.h5", fem.Function(scalar_space(data.mesh)))
    once = bqe.read_checkpoint(folder / "a.h5")
    bqe.write_checkpoint(folder / "a.h5", once)
    twice = bqe.read_checkpoint(folder / "a.h5", MPI.COMM_SELF).data
    assert twice.physical_groups == data.physical_groups
    assert twice.ridge_tags is twice.peak_tags
    assert twice.facet_tags.name == data.facet_tags.name
    assert memberships(once.data) == memberships(twice) == memberships(data)
    assert memberships(bqe.refine(once.data)) == memberships(bqe.refine(data))


@pytest.mark.parallel
def test_stock_tags_are_passed_as_data_and_a_mesh_needs_no_fields(folder):
    mesh = square(4, "mixed")
    edges = np.sort(np.append(boundary_edges(mesh), diagonals(mesh)))
    ghosts = np.arange(mesh.geometry.index_map().num_ghosts) + mesh.topology.index_map(0).size_local
    facet_tags = dolfinx.mesh.meshtags(mesh, 1, edges, np.full(len(edges), -7, dtype=np.int8))
    vertex_tags = dolfinx.mesh.meshtags(mesh, 0, ghosts.astype(np.int32), 2.0)
    data = MeshData(mesh, None, facet_tags, vertex_tags, None, {})
    bqe.write_checkpoint(folder / "a.h5", {}, data=data)
    saved = bqe.read_checkpoint(folder / "a.h5")
    assert (saved, saved.t, saved.data.cell_tags, saved.data.peak_tags) == ({}, None, None, None)
    assert places(saved.data, 1, bqe.group(saved.data, -7)) == places(data, 1, boundary_edges(mesh))
    assert places(saved.data, 0, saved.data.ridge_tags.find(2)) == places(data, 0, ghosts)


def test_remembered_tags_do_not_keep_their_mesh_alive():
    domain = weakref.ref(bqe.refine(tagged(2)).mesh.ufl_domain())
    gc.collect()
    assert domain() is None


@pytest.mark.three_ranks
@pytest.mark.parallel
def test_an_adaptive_run_that_restarts_each_round_makes_the_same_meshes(folder):
    steady = restarted = l_shape(2)
    for marker in 2 * [lambda z: z == 0, scattered]:
        steady, restarted = refined_at(steady, marker), refined_at(restarted, marker)
        bqe.write_checkpoint(folder / "a.h5", fem.Function(scalar_space(restarted)))
        restarted = bqe.read_checkpoint(folder / "a.h5").mesh
    assert is_mixed(restarted)
    assert cell_set(restarted) == cell_set(steady)
    assert angles(restarted)[0] > 18

    bqe.write_checkpoint(folder / "a.h5", {"w": interpolant(scalar_space(steady), quadratic)})
    saved = bqe.read_checkpoint(folder / "a.h5")
    fine = fem.Function(scalar_space(bqe.refine(saved.mesh)))
    fine.interpolate(saved["w"])
    assert cell_set(fine.function_space.mesh) == cell_set(bqe.refine(steady))
    assert_allclose(bqe.evaluate(fine, POINTS), quadratic(POINTS.T), atol=1e-11)


@pytest.mark.parallel
def test_a_restart_goes_on_refining_onto_the_same_curves(folder):
    ellipse = disc(3, "mixed")
    ellipse.geometry.x[:, 0] *= 1.3
    mesh = refined_at(ellipse, lambda z: z.real > 1, curved=True, corner_angle=60)
    bqe.write_checkpoint(folder / "a.h5", fem.Function(scalar_space(mesh)))
    saved = bqe.read_checkpoint(folder / "a.h5", MPI.COMM_SELF)
    found, expected = (
        np.unique(np.concatenate(list(cell_set(bqe.refine(m, curved=True)))).round(10))
        for m in (saved.mesh, mesh)
    )
    assert_allclose(found, expected, atol=2e-10)
