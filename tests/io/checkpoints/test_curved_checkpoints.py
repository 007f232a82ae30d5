"""Checkpoints of meshes with curved cells, which are format 2."""

import shutil

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from numpy.testing import assert_allclose
from test_checkpoint_files import POINTS, VERSION_1, on_rank_0
from test_checkpoint_validation import entry, header, table

import basix_quad_elements as bqe
from basix_quad_elements.io.checkpoints import meshes
from basix_quad_elements.io.checkpoints.archive import load
from basix_quad_elements.mesh.parts import boundary_edges, coordinate_element, edge_geometry
from basix_quad_elements.mesh.refinement.leaves import leaves_of
from curved import ring
from data.make_checkpoint import curved_fields

pytestmark = pytest.mark.parallel
COMM, VERSION_2 = MPI.COMM_WORLD, VERSION_1.with_name("checkpoint-2.h5")
TRIANGLES = "nodes/triangle"


def all_nodes(mesh):
    mine = mesh.geometry.x[: mesh.geometry.index_map().size_local]
    return np.sort(np.vstack(mesh.comm.allgather(mine)) @ [1, 0.7390851, 0])


def test_the_kept_file_of_version_2_has_its_known_values_and_curves():
    saved = bqe.read_checkpoint(VERSION_2)
    in_slivers = 0.995 * np.array([[np.cos(t), np.sin(t)] for t in np.arange(20)])
    x = np.vstack([POINTS, in_slivers])
    for name, (element, exact) in curved_fields().items():
        parts = saved[name].split() if element.is_mixed else [saved[name]]
        found = np.hstack([bqe.evaluate(part, x).reshape(len(x), -1) for part in parts])
        assert_allclose(found.T, exact(x.T), atol=1e-9, err_msg=name)
    assert COMM.allreduce(len(leaves_of(saved.mesh).nodes)) == 8
    fine = bqe.refine(saved.data).mesh
    nodes = edge_geometry(fine, boundary_edges(fine), np.linspace(0, 1, 4))[0]
    assert_allclose(np.linalg.norm(nodes, axis=2), 1, rtol=1e-13)


def test_todays_writer_gives_the_kept_file_of_version_2_again(folder):
    saved = bqe.read_checkpoint(VERSION_2)
    bqe.write_checkpoint(folder / "a.h5", saved, saved.t)
    new, old = load(folder / "a.h5"), load(VERSION_2)
    assert (new.version, new.header, list(new.arrays)) == (2, old.header, list(old.arrays))
    for name, array in old.arrays.items():
        assert_allclose(new.arrays[name], array, rtol=0, atol=1e-15, strict=True, err_msg=name)


@pytest.mark.parametrize(("cell", "p"), [("quadrilateral", 4), ("triangle", 3), ("triangle", 2)])
def test_a_stock_mesh_comes_back_with_every_node_on_other_ranks(cell, p, folder):
    mesh = ring(cell, p, 2)
    u = fem.Function(fem.functionspace(mesh, bqe.zienkiewicz_element(cell, degree=4)))
    u.x.array[:] = np.random.default_rng(0).normal(size=len(u.x.array))
    u.x.scatter_forward()
    bqe.write_checkpoint(folder / "a.h5", {"u": u})
    saved = bqe.read_checkpoint(folder / "a.h5", MPI.COMM_SELF)
    assert coordinate_element(saved.mesh.ufl_domain()) == coordinate_element(mesh.ufl_domain())
    assert_allclose(all_nodes(saved.mesh), all_nodes(mesh), rtol=0, atol=1e-15)
    x = [[0.41, 0.05], [-0.3, 0.6], [0.1, -0.99]]
    assert_allclose(bqe.evaluate(saved["u"], x), bqe.evaluate(u, x), rtol=1e-9)


def test_a_restart_refines_as_a_run_that_never_stopped(folder):
    mesh = ring("quadrilateral", 1, 2, around=10)
    mesh.geometry.x[:, 0] *= 1.1
    mesh = bqe.refine(bqe.curve(mesh, 4), 2, towards=(1.1, 0))
    bqe.write_checkpoint(folder / "a.h5", {}, data=MeshData(mesh, None, None, None, None, {}))
    saved = bqe.read_checkpoint(folder / "a.h5").mesh
    assert_allclose(all_nodes(bqe.refine(saved)), all_nodes(bqe.refine(mesh)), rtol=0, atol=1e-13)


FAULTS = [
    (header("geometry", to=None), "'geometry' in its header"),
    (header("geometry", "degree", to=9), "the degree 9"),
    (header("geometry", "degree", to=2), "wrong shape or type"),
    (header("geometry", "variant", to="legendre"), "variant 'legendre'"),
    (lambda file: file.pop(TRIANGLES), "lacking"),
    (table(TRIANGLES, lambda x: x[1:]), "wrong shape or type"),
    (table(TRIANGLES, lambda x: x.astype(np.float32)), "wrong shape or type"),
    (entry(TRIANGLES, (1, 0, 0), np.nan), "row 1 of nodes/triangle is not finite"),
    (entry("nodes/quadrilateral", (0, 0), 0.123), "different nodes on the edge"),
]


@pytest.mark.parametrize(("edit", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_bad_nodes_are_named_before_a_mesh_is_built(edit, cause, folder, monkeypatch):
    def edited(path):
        with h5py.File(shutil.copyfile(VERSION_2, path), "r+") as file:
            edit(file)

    monkeypatch.delattr(meshes, "build_mesh")
    on_rank_0(edited, folder / "a.h5")
    with pytest.raises(ValueError, match=rf"cannot read .*a\.h5: .*{cause}"):
        bqe.read_checkpoint(folder / "a.h5")
