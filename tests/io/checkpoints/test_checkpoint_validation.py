"""A checkpoint with good checksums and bad contents is refused before DOLFINx sees it."""

import json
import shutil
import zlib

from mpi4py import MPI

import basix.ufl
import h5py
import numpy as np
import pytest
from dolfinx import fem
from test_checkpoint_files import VERSION_1, on_rank_0

import basix_quad_elements as bqe
from basix_quad_elements.io.checkpoints import header as headers
from basix_quad_elements.io.checkpoints import meshes, tags
from meshes import square, tagged

COMM = MPI.COMM_WORLD
P1 = {"family": "lagrange", "degree": 1, "discontinuous": False, "variant": "gll_warped"}
QUADS, TRIANGLES = "cells/quadrilateral", "cells/triangle"


def store(file, name, array, **options):
    array = np.array(array, order="C")
    file.pop(name, None)
    file.create_dataset(name, data=array, **options).attrs["crc32"] = zlib.crc32(array)


def table(name, change, **options):
    return lambda file: store(file, name, change(file[name][()]), **options)


def entry(name, index, value):
    def edit(file):
        array = file[name][...]
        array[index] = value(file) if callable(value) else value
        store(file, name, array)

    return edit


def header(*keys, to):
    def edit(file):
        holder = root = json.loads(file["header"][()])
        for key in keys[:-1]:
            holder = holder[key]
        holder[keys[-1]] = to(root) if callable(to) else to
        store(file, "header", json.dumps(root).encode())

    return edit


def element(**changes):
    return header("fields", 0, "element", to=P1 | changes)


def declared(name, *arguments, **options):
    def edit(file):
        del file[name]
        file.create_dataset(name, *arguments, **options)

    return edit


def linked(name, target):
    def edit(file):
        del file[name]
        file[name] = file[target] if isinstance(target, str) else target

    return edit


def virtual_points(file):
    layout = h5py.VirtualLayout(file["points"].shape, "f8")
    layout[...] = h5py.VirtualSource("other.h5", "points", file.pop("points").shape)
    file.create_virtual_dataset("points", layout)


def one_array_under_many_names(file):
    store(file, "fields/100/triangle", np.zeros(100_000))
    for i in range(101, 110):
        file[f"fields/{i}/triangle"] = file["fields/100/triangle"]


def extra_triangle(corners):
    """Add a triangle on two corners of the first quadrilateral and a new point."""

    def edit(file):
        row = [*file[QUADS][0][corners], len(file["points"])]
        store(file, "points", np.vstack([file["points"], [5.0, 5.0]]))
        store(file, TRIANGLES, np.vstack([file[TRIANGLES], row]))

    return edit


def doublet(file):
    del file[TRIANGLES]
    store(file, QUADS, [[0, 1, 2, 3], [3, 1, 2, 4]])


def retagged(dim, rows):
    def edit(file):
        i = [each["dim"] for each in json.loads(file["header"][()])["tags"]].index(dim)
        store(file, "points", np.vstack([file["points"], [5.0, 5.0]]))
        store(file, f"tags/{i}/entities", rows(file))
        store(file, f"tags/{i}/values", np.arange(len(rows(file)), dtype=np.int32))

    return edit


def diagonal(file):
    return file[QUADS][:1, 1:3]


def nested(levels):
    return {"family": "mixed", "parts": [nested(levels - 1)]} if levels else P1


FAULTS = [
    (declared("points", (200_000_000, 2), "f8", chunks=(1000, 2)), "points declares .* 0 were"),
    (declared("points", (200_000_000, 2), "f8"), "points declares .* 0 were"),
    (declared("points", (9, 2), "f8", external=[("other", 0, 144)]), "points .* another file"),
    (declared("points", dtype="f8"), "points has the wrong shape"),
    (declared("points", (9, 2), h5py.string_dtype()), "points has the wrong shape or type"),
    (declared("header", (), "S2000000000"), "header declares"),
    (virtual_points, "points .* another file"),
    (table("points", np.array, compression="gzip"), "points is compressed"),
    (linked(TRIANGLES, h5py.ExternalLink("other.h5", "a")), "triangle is a link"),
    (linked("leaves", h5py.SoftLink("/curves")), "leaves is a link"),
    (linked("fields", "points"), "fields is not a group"),
    (linked("points", "/"), "points is not a dataset"),
    (one_array_under_many_names, "more bytes than the file"),
    (lambda file: file["points"].attrs.create("crc32", [1, 2]), "points fails its checksum"),
    (lambda file: file.attrs.create("version", 1.5), "not a checkpoint"),
    (table("points", np.float16), "points has the wrong shape or type"),
    (entry("points", 3, np.nan), "row 3 of points is not finite"),
    (table(QUADS, np.float64), "wrong shape or type"),
    (table(TRIANGLES, lambda a: a[:0]), "triangle is empty"),
    (entry(QUADS, (2, 0), lambda file: file[QUADS][2, 1]), "row 2 .* repeats a vertex"),
    (entry(QUADS, 2, lambda file: file[QUADS][0][::-1]), "row 2 .* repeats an earlier cell"),
    (extra_triangle([0, 1]), "more than two cells share"),
    (extra_triangle([1, 2]), "row 0 .* along its diagonal"),
    (doublet, "cells 0 and 1 share more than one edge"),
    (entry("leaves/nodes", ..., -1), "lacks a corner"),
    (entry("leaves/nodes", (..., slice(4, 8)), 0), "does not match the cells"),
    (entry("leaves/nodes", (..., slice(4, 8)), -1), "does not match the cells"),
    (table("leaves/nodes", lambda a: a[:, [1, 0, *range(2, 8)]]), "does not match the cells"),
    (table("leaves/of_cells", lambda a: a[::-1]), "does not match the cells"),
    (entry("leaves/of_cells", ..., 0), "row 1 of leaves/nodes has no cells"),
    (lambda file: file.pop("leaves/nodes"), "lacking.*leaves/nodes"),
    (lambda file: file.pop("curves/edges"), "lacking.*curves/edges"),
    (entry("curves/edges", slice(1), diagonal), "curves/edges is not an edge"),
    (entry("curves/edges", 1, lambda file: file["curves/edges"][0]), "repeats an earlier edge"),
    (entry("curves/bends", 0, np.inf), "bends is not finite"),
    (retagged(1, diagonal), "entities is not an edge"),
    (retagged(0, lambda file: [[len(file["points"]) - 1]]), "vertex that is in no cell"),
    (retagged(2, lambda file: [[0]] * 5000), "5000 of the tags .* limit is 4096"),
    (table("header", lambda _: b"[" * 100_000), "not JSON"),
    (table("header", lambda _: b"[]"), "not a JSON object"),
    (header("time", to=np.nan), "time is not a finite number"),
    (header("time", to=True), "time is not a finite number"),
    (header("tags", to={}), "'tags' .* no list"),
    (header("tags", 0, "dim", to=2.0), "'dim' .* no int"),
    (header("tags", 0, "dim", to=3), "unknown tags"),
    (header("tags", 0, "name", to="\ud800"), "surrogates"),
    (header("tags", 1, to=lambda root: root["tags"][0]), "2 sets of tags have the role"),
    (header("groups", 0, "tag", to=1.5), "'tag' .* no int"),
    (header("groups", 1, to=lambda root: root["groups"][0]), "2 groups are named"),
    (header("fields", 1, "name", to=lambda root: root["fields"][0]["name"]), "2 fields are named"),
    (header("fields", 0, "name", to="a\0"), "printable"),
    (header("fields", 0, "complex", to="no"), "'complex' .* no bool"),
    (header("fields", 0, "element", to=nested(40)), "nested deeper"),
    (element(degree=200), "limit of 512 MiB.*200"),
    (element(degree=-3), "degree -3"),
    (element(family="brinkman", degree=9), "no degree 9"),
    (element(variant="__class__"), "unknown element"),
    (element(shape=[10**5, 10**5], symmetric=False), "limit of 512 MiB"),
    (element(shape=[-2, -1], symmetric=False), "impossible shape"),
    (element(shape=[2, 3], symmetric=True), "impossible shape"),
    (element(family="mixed", parts=[]), "no parts"),
    (element(family="mixed", parts=[P1 | {"degree": d} for d in range(30, 40)]), "limit of 512"),
]


def edited(path, edit):
    shutil.copyfile(VERSION_1, path)
    with h5py.File(path, "r+") as file:
        edit(file)


@pytest.mark.parallel
@pytest.mark.parametrize(("edit", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_bad_contents_are_named_before_a_mesh_is_built(edit, cause, folder, monkeypatch):
    monkeypatch.delattr(meshes, "build_mesh")
    on_rank_0(edited, folder / "a.h5", edit)
    with pytest.raises(ValueError, match=rf"cannot read .*a\.h5: .*{cause}"):
        bqe.read_checkpoint(folder / "a.h5")


def test_further_arrays_and_links_are_not_opened(tmp_path):
    def edit(file):
        file.create_dataset("notes/huge", (10**12,), "f8", chunks=(1000,))
        file["elsewhere"] = h5py.ExternalLink("other.h5", "a")

    edited(tmp_path / "a.h5", edit)
    assert list(bqe.read_checkpoint(tmp_path / "a.h5")) == list(bqe.read_checkpoint(VERSION_1))


@pytest.mark.parallel
def test_what_could_not_be_read_is_not_written(folder, monkeypatch):
    path, data, lost = folder / "a.h5", tagged(2), square(2)
    lost.geometry.x[:, 0] = np.nan
    many = basix.ufl.element("DG", "quadrilateral", 10)
    many = fem.functionspace(data.mesh, basix.ufl.mixed_element([many] * 300))
    with pytest.raises(ValueError, match=r"cannot write .*limit of 512 MiB"):
        bqe.write_checkpoint(path, fem.Function(many))
    with pytest.raises(ValueError, match=r"cannot write .*points is not finite"):
        bqe.write_checkpoint(path, fem.Function(fem.functionspace(lost, ("P", 1))))
    for module, limit in [(headers, "HEADER_BYTES"), (tags, "TAGS_PER_ENTITY")]:
        with monkeypatch.context() as patch:
            patch.setattr(module, limit, 0)
            with pytest.raises(ValueError, match=r"cannot write .*limit is 0"):
                bqe.write_checkpoint(path, {}, data=data)
            with pytest.raises(ValueError, match=r"cannot read .*limit is 0"):
                bqe.read_checkpoint(VERSION_1)
    assert not list(folder.iterdir())


@pytest.mark.parallel
def test_a_tangled_mesh_is_kept_and_refused_only_where_it_is_used(folder):
    mesh = bqe.create_unit_square(COMM, 2)
    mesh.geometry.x[(mesh.geometry.x[:, :2] == 0.5).all(axis=1), :2] = 0.1
    bqe.write_checkpoint(folder / "a.h5", fem.Function(fem.functionspace(mesh, ("P", 1))))
    saved = bqe.read_checkpoint(folder / "a.h5")
    with pytest.raises(ValueError, match="not convex"):
        bqe.refine(saved.data)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_variant_that_only_triangles_have_is_read_on_a_mixed_mesh(degree, tmp_path):
    bernstein = basix.ufl.element("P", "triangle", degree, basix.LagrangeVariant.bernstein)
    u = fem.Function(fem.functionspace(tagged(2, "mixed").mesh, bernstein))
    u.x.array[:] = np.arange(len(u.x.array))
    bqe.write_checkpoint(tmp_path / "a.h5", {"u": u})
    found = bqe.read_checkpoint(tmp_path / "a.h5")["u"]
    points = np.random.default_rng(0).random((20, 2))
    np.testing.assert_allclose(bqe.evaluate(found, points), bqe.evaluate(u, points))
