"""The checkpoint format stays as it is, and a bad file or argument is named on every rank."""

import json
import os
import shutil
import sys
import zlib
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import h5py
import numpy as np
import pytest
from dolfinx import fem
from numpy.testing import assert_allclose, assert_array_equal

import basix_quad_elements as bqe
from adapted import area, edge_ends, length
from basix_quad_elements.io.checkpoints.archive import load
from basix_quad_elements.mesh.parts import vertex_coordinates
from basix_quad_elements.mesh.refinement.leaves import leaves_of
from data.make_checkpoint import fields, polynomial
from meshes import square, tagged
from problems import random_function, scalar_space

COMM = MPI.COMM_WORLD
VERSION_1 = Path(__file__).parents[2] / "data" / "checkpoint-1.h5"
POINTS = np.random.default_rng(0).uniform(-0.65, 0.65, (80, 2))


def on_rank_0(action, *arguments):
    if COMM.rank == 0:
        action(*arguments)
    COMM.barrier()


@pytest.mark.parallel
def test_the_kept_file_of_version_1_has_its_known_values():
    saved = bqe.read_checkpoint(VERSION_1)
    assert (list(saved), saved.t) == (list(fields()), 0.25)
    for name, (element, exact) in fields().items():
        u = saved[name]
        assert u.ufl_element() == element
        parts = u.split() if element.is_mixed else [u]
        found = np.hstack([bqe.evaluate(part, POINTS).reshape(len(POINTS), -1) for part in parts])
        assert_allclose(found.T, exact(POINTS.T), atol=1e-10, err_msg=name)


@pytest.mark.parallel
def test_the_kept_file_of_version_1_has_its_groups_leaves_and_curves():
    data = bqe.read_checkpoint(VERSION_1).data
    mesh, door = data.mesh, data.physical_groups["Tür"].tag
    assert list(data.physical_groups) == ["hub", "rim", "Tür", "spoke", "rest"]
    assert length(mesh, bqe.group(data, "spoke")) == pytest.approx(1)
    assert not vertex_coordinates(mesh)[bqe.group(data, "hub", dim=0)].any()
    assert length(mesh, bqe.group(data, "rim")) == pytest.approx(length(mesh))
    for tag in (door, int(door), 3):
        assert length(mesh, data.facet_tags.find(tag)) == pytest.approx(4 * np.sin(np.pi / 16))
    for tag in (door, int(door), 1):
        assert area(mesh, data.cell_tags.find(tag)) == pytest.approx(2 * np.sin(np.pi / 8))
    assert COMM.allreduce(len(leaves_of(mesh).nodes)) == 8
    assert_allclose(abs(edge_ends(bqe.refine(mesh, curved=True))), 1)


def test_todays_writer_gives_the_kept_file_again(tmp_path):
    saved = bqe.read_checkpoint(VERSION_1)
    bqe.write_checkpoint(tmp_path / "a.h5", saved, saved.t)
    new, old = load(tmp_path / "a.h5"), load(VERSION_1)
    assert (new.header, list(new.arrays)) == (old.header, list(old.arrays))
    for name, array in old.arrays.items():
        assert_allclose(new.arrays[name], array, rtol=0, atol=1e-15, strict=True, err_msg=name)


def test_a_row_holds_the_amounts_of_the_cells_shape_functions():
    with h5py.File(VERSION_1) as file:
        assert dict(file.attrs) == {"format": b"basix-quad-elements checkpoint", "version": 1}
        entry = json.loads(file["header"][()])["fields"][7]
        parts = [{"family": "brinkman", "degree": 4}, {"family": "pressure", "degree": 3}]
        assert entry["element"] == {"family": "mixed", "parts": parts}
        for cell in ("quadrilateral", "triangle"):
            vertices = file["points"][...][file[f"cells/{cell}"][...]]
            rows, x = file[f"fields/7/{cell}"][...], vertices[:, :2].mean(axis=1)
            for part, size in zip(parts, (2, 1), strict=True):
                table = bqe.tabulate(part["family"], vertices, x[:, None], degree=part["degree"])
                amounts, rows = np.hsplit(rows, [table.shape[3]])
                found = np.einsum("cdk,cd->kc", table[:, 0, 0], amounts)
                assert_allclose(found, polynomial(part["degree"], size)(x.T), atol=1e-10)


def documented_rows(v, edges):
    """The kept file's plate of degree 5, and its flow of degree 4, from the manual's formulas."""
    s, weights = (a.ravel() for a in basix.make_quadrature(basix.CellType.interval, 12))
    moments = np.polynomial.legendre.legvander(2 * s - 1, 2).T * weights
    w, u, p = polynomial(5), polynomial(4, 2), polynomial(3)

    def gradient(f, x):
        return np.array([f(x + 1e-30j * e[:, None]).imag * 1e30 for e in np.eye(2)])

    plate, flow = [np.vstack([w(v.T), gradient(w, v.T)[:, 0]]).T.ravel()], [u(v.T).T.ravel()]
    for start, end in v[edges]:
        T = end - start
        N, x = np.array([T[1], -T[0]]), start[:, None] + T[:, None] * s
        plate += [moments[:2] @ w(x)[0], moments @ (N @ gradient(w, x)[:, 0])]
        flow += [moments @ (N @ u(x)), moments @ (T @ u(x))]

    points, weights = basix.make_quadrature(basix.CellType.triangle, 8)
    triangles = [v] if len(v) == 3 else [v[[0, 1, 2]], v[[3, 1, 2]]]
    x = np.vstack([t[0] + points @ (t[1:] - t[0]) for t in triangles]).T
    areas = np.concatenate([weights * abs(np.linalg.det(t[1:] - t[0])) for t in triangles])
    axes = v[1:] - v[0] if len(v) == 3 else np.array([[-1, 1, -1, 1], [-1, -1, 1, 1]]) @ v / 4
    xi, eta = np.linalg.solve(axes.T, x - v.mean(axis=0)[:, None])
    q = np.array([xi ** (n - j) * eta**j for n in range(4) for j in range(n + 1)])
    q = np.linalg.solve(np.linalg.cholesky(q * areas @ q.T / areas.sum()), q)
    flow += [q[1:] * areas @ np.trace(gradient(u, x)), q * areas @ p(x)[0] / areas.sum()]
    return np.concatenate(plate), np.concatenate(flow)


def test_the_manual_defines_the_rows():
    with h5py.File(VERSION_1) as file:
        for cell, edges in {
            "quadrilateral": [[0, 1], [0, 2], [1, 3], [2, 3]],
            "triangle": [[1, 2], [0, 2], [0, 1]],
        }.items():
            for i, vertices in enumerate(file["points"][...][file[f"cells/{cell}"][...]]):
                plate, flow = documented_rows(vertices, edges)
                assert_allclose(file[f"fields/6/{cell}"][i], plate, atol=1e-11)
                assert_allclose(file[f"fields/7/{cell}"][i], flow, atol=1e-11)


def test_a_lagrange_row_of_a_quadrilateral_keeps_its_order(tmp_path):
    cubic = basix.ufl.element("P", "quadrilateral", 3, basix.LagrangeVariant.equispaced, shape=(2,))
    u = fem.Function(fem.functionspace(bqe.create_unit_square(COMM, 1), cubic), dtype=np.float64)
    u.interpolate(lambda x: 3 * x[:2])
    bqe.write_checkpoint(tmp_path / "a.h5", u)
    nodes = load(tmp_path / "a.h5").arrays["fields/0/quadrilateral"].reshape(16, 2) @ [10, 1]
    assert_allclose(nodes, [0, 30, 3, 33, 10, 20, 1, 2, 31, 32, 13, 23, 11, 21, 12, 22], atol=1e-12)


@pytest.mark.parallel
def test_a_failed_write_keeps_the_old_file(folder, monkeypatch):
    W = scalar_space(square(2))
    bqe.write_checkpoint(folder / "a.h5", random_function(W))
    before = (folder / "a.h5").read_bytes()

    def disk_full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match=r"cannot write .*a\.h5: No space left"):
        bqe.write_checkpoint(folder / "a.h5", random_function(W, seed=1))
    with pytest.raises(OSError, match=r"cannot write .*not a plain file"):
        bqe.write_checkpoint(folder, random_function(W))
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == {"a.h5": before}


@pytest.mark.parallel
def test_a_missing_truncated_foreign_or_later_file_is_named(folder):
    path, whole = folder / "a.h5", VERSION_1.read_bytes()
    with pytest.raises(FileNotFoundError, match=r"cannot read .*a\.h5: No such file"):
        bqe.read_checkpoint(path)
    for size in (0, 5, 40, 1000, len(whole) // 2, len(whole) - 1):
        on_rank_0(path.write_bytes, whole[:size])
        with pytest.raises(ValueError, match=r"a\.h5: the file is truncated or damaged"):
            bqe.read_checkpoint(path)

    def hdf5(attributes):
        with h5py.File(path, "w") as file:
            file.attrs.update(attributes)

    ours = np.bytes_("basix-quad-elements checkpoint")
    for action, argument, message in [
        (path.write_text, "$MeshFormat", "not a checkpoint"),
        (hdf5, {}, "not a checkpoint"),
        (hdf5, {"format": [1, 2], "version": 1}, "not a checkpoint"),
        (hdf5, {"format": ours, "version": 3}, "format version 3, .* upgrade"),
        (hdf5, {"format": ours, "version": 1}, "damaged .*header"),
    ]:
        on_rank_0(action, argument)
        with pytest.raises(ValueError, match=message):
            bqe.read_checkpoint(path)


def test_no_damaged_byte_changes_the_contents_unnoticed(tmp_path):
    data, path = tagged(2, "mixed"), tmp_path / "a.h5"
    bqe.write_checkpoint(path, random_function(scalar_space(data.mesh)), data=data)
    whole, expected, noticed = path.read_bytes(), load(path), 0
    for start in range(0, len(whole), 101):
        damaged = bytearray(whole)
        damaged[start] ^= 1 << start % 8
        path.write_bytes(damaged)
        try:
            found = load(path)
        except ValueError as error:
            assert str(error).startswith(f"cannot read {path}: ")
            noticed += 1
            continue
        assert (found.header, list(found.arrays)) == (expected.header, list(expected.arrays))
        for name, array in expected.arrays.items():
            assert_array_equal(found.arrays[name], array)
    assert noticed > 50


def replace(path, name, change):
    """Rewrite an array as another program might, with a valid checksum."""
    shutil.copyfile(VERSION_1, path)
    with h5py.File(path, "r+") as file:
        array = np.array(change(file.pop(name)[()]), order="C")
        file.create_dataset(name, data=array).attrs["crc32"] = zlib.crc32(array)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("cells/triangle", lambda a: a + 9, "row that does not exist"),
        ("tags/0/entities", lambda a: a - 1, "row that does not exist"),
        ("leaves/of_cells", lambda a: a[1:], "wrong shape"),
        ("fields/3/triangle", lambda a: a[:, 1:], "wrong shape"),
        ("header", lambda text: text.replace(b"brinkman", b"argyris"), "unknown element"),
        ("header", lambda text: text.replace(b'"groups"', b'"sets"'), "lacking.*groups"),
    ],
)
def test_tables_that_do_not_fit_together_are_named(name, change, cause, folder):
    on_rank_0(replace, folder / "a.h5", name, change)
    with pytest.raises(ValueError, match=f"truncated or damaged .*{cause}"):
        bqe.read_checkpoint(folder / "a.h5")


@pytest.mark.parallel
def test_bad_arguments_are_named_and_nothing_is_written(folder):
    data, other = tagged(2), tagged(2)
    mesh, w = data.mesh, fem.Function(scalar_space(data.mesh))
    cells = np.arange(COMM.rank == 0, dtype=np.int32)
    halves = data._replace(cell_tags=dolfinx.mesh.meshtags(mesh, 2, cells, 0.5))
    flux, at_points = (
        fem.Function(fem.functionspace(mesh, element))
        for element in [("RTCF", 1), basix.ufl.quadrature_element("quadrilateral", degree=2)]
    )
    cube = fem.Function(fem.functionspace(dolfinx.mesh.create_unit_cube(COMM, 1, 1, 1), ("P", 1)))
    for given, options, error, message in [
        ({"twice": 2 * w}, {}, TypeError, "'twice' is of type Product; interpolate"),
        ([], {}, ValueError, "no fields"),
        ([w, w.copy()], {}, ValueError, "same name"),
        ({"a\0": w}, {}, ValueError, "printable"),
        ({"a": w, "b": fem.Function(scalar_space(other.mesh))}, {}, ValueError, "one mesh"),
        (w, {"t": np.nan}, ValueError, "time must be finite"),
        (w, {"data": data.facet_tags}, TypeError, "must be a MeshData"),
        (w, {"data": other}, ValueError, "another mesh"),
        (w, {"data": other._replace(mesh=mesh)}, ValueError, "'cell_tags' belong to another"),
        (w, {"data": halves}, ValueError, "32-bit integers, got 0.5"),
        (flux, {}, NotImplementedError, "cannot hold .*RT"),
        (at_points, {}, NotImplementedError, "cannot hold Quadrature"),
        (cube, {}, ValueError, "unsupported cell type"),
    ]:
        with pytest.raises(error, match=message):
            bqe.write_checkpoint(folder / "a.h5", given, **options)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="all ranks must write the same fields"):
            bqe.write_checkpoint(folder / "a.h5", {f"w{COMM.rank}": w})
    assert not list(folder.iterdir())


@pytest.mark.parallel
def test_a_missing_h5py_is_named(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="need h5py: pip install"):
        bqe.write_checkpoint(folder / "a.h5", fem.Function(scalar_space(square(2))))
    with pytest.raises(ImportError, match="need h5py: pip install"):
        bqe.read_checkpoint(VERSION_1)
