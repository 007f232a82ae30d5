"""Parsing mesh files into arrays."""

import codecs
import sys
from functools import partial
from pathlib import Path

import meshio
import numpy as np
import pytest
from parsed_files import LEFT, RIGHT, assert_is_two_squares, groups, warns

from basix_quad_elements.mesh.formats.readers import parse_mesh_file
from mesh_samples import (
    ABAQUS,
    BASIX_QUADS,
    DOLFINX_XDMF,
    LINE,
    POINTS,
    QUAD,
    QUAD8,
    QUADS,
    TETRAHEDRON,
    TRIANGLE,
    VERTEX,
    cells,
    gmsh_file,
    marked_mesh,
    raw_vtu,
)

MESHIO_WRITERS = {
    "ascii42.vtk": partial(meshio.vtk.write, fmt_version="4.2", binary=False),
    "binary42.vtk": partial(meshio.vtk.write, fmt_version="4.2"),
    "ascii51.vtk": partial(meshio.vtk.write, binary=False),
    "binary51.vtk": meshio.vtk.write,
    "ascii.vtu": partial(meshio.vtu.write, binary=False),
    "zlib.vtu": meshio.vtu.write,
    "inline.xdmf": partial(meshio.xdmf.write, data_format="XML"),
    "hdf5.xdmf": meshio.xdmf.write,
}


@pytest.fixture(params=["2.2 ascii", "2.2 binary", "4.1 ascii", "4.1 binary"])
def msh(request):
    version, encoding = request.param.split()
    return partial(gmsh_file, version, encoding == "binary")


# Gmsh


def test_file_without_groups_gives_basix_cells_and_only_used_points(parse, msh):
    mesh = parse("a.MSH", msh(cells()))
    assert_is_two_squares(mesh)
    assert mesh.groups == mesh.warnings == []


def test_mixed_cells_keep_their_order_and_orientation(parse, msh):
    elements = [(TRIANGLE, [1], [2, 6, 5]), (QUAD, [1], [1, 4, 5, 2]), (TRIANGLE, [1], [2, 3, 6])]
    mesh = parse("a.msh", msh(elements))
    assert mesh.cells["quadrilateral"].tolist() == [[0, 3, 1, 4]]
    assert mesh.cells["triangle"].tolist() == [[1, 5, 4], [1, 2, 5]]
    assert [rows.shape for rows in mesh.groups[0].members] == [(1, 4), (2, 3)]


def test_groups_may_overlap_and_share_names_and_numbers_across_dimensions(parse, msh):
    name = 'côté "A", l\'autre'
    elements = [
        (VERTEX, [1], [3]),
        (LINE, [1, 7], [1, 4]),
        (QUAD, [1, 2], QUADS[0]),
        (QUAD, [1], QUADS[1]),
    ]
    mesh = parse("a.msh", msh(elements, [(1, 1, name), (2, 1, name)]))
    assert_is_two_squares(mesh)
    assert groups(mesh) == {
        (None, 0, 1): [[2]],
        (name, 1, 1): [[0, 3]],
        (None, 1, 7): [[0, 3]],
        (name, 2, 1): [LEFT, RIGHT],
        (None, 2, 2): [LEFT],
    }


@pytest.mark.parametrize("binary", [False, True])
def test_some_entities_may_have_no_group_and_some_be_reversed(parse, binary):
    elements = [(LINE, [], [1, 2]), (LINE, [-3], [1, 4]), *cells()]
    assert groups(parse("a.msh", gmsh_file("4.1", binary, elements))) == {(None, 1, 3): [[0, 3]]}


def test_tag_zero_is_a_marker_beside_other_tags_or_with_a_name(parse, msh):
    mesh = parse("a.msh", msh([(QUAD, [0], QUADS[0]), (QUAD, [5], QUADS[1])]))
    assert groups(mesh) == {(None, 2, 0): [LEFT], (None, 2, 5): [RIGHT]}
    assert groups(parse("a.msh", msh(cells(0), [(2, 0, "all")]))) == {("all", 2, 0): [LEFT, RIGHT]}


def test_negative_tag_is_renumbered_with_a_warning(parse):
    mesh = parse("a.msh", gmsh_file("2.2", False, [(QUAD, [-1], QUADS[0]), (QUAD, [1], QUADS[1])]))
    assert groups(mesh) == {(None, 2, 2): [LEFT], (None, 2, 1): [RIGHT]}
    assert warns(mesh, "-1 was renumbered to 2")


def test_tagged_line_that_is_no_edge_is_dropped_with_a_warning(parse, msh):
    lines = [(LINE, [1], nodes) for nodes in ([1, 5], [6, 7], [2, 5])]
    mesh = parse("a.msh", msh([*lines, *cells(1)]))
    assert groups(mesh)[None, 1, 1] == [[1, 4]]
    assert warns(mesh, "dropped 2 of the 3")


def test_second_order_cells_are_straightened_with_a_warning(parse, msh):
    points = np.vstack([POINTS, [[0.5, -0.1], [1, 0.5], [0.5, 1], [0, 0.5]]])
    elements = [(QUAD8, [], [*QUADS[0], 8, 9, 10, 11]), (QUAD, [], QUADS[1])]
    mesh = parse("a.msh", msh(elements, points=points))
    assert_is_two_squares(mesh)
    assert warns(mesh, "straightened")


def test_constant_z_is_dropped(parse, msh):
    assert_is_two_squares(parse("a.msh", msh(cells(), points=np.c_[POINTS, np.full(7, 3.0)])))


def test_unmerged_nodes_give_a_warning(parse, msh):
    points = np.vstack([POINTS[:6], POINTS[1]])
    elements = [(QUAD, [], QUADS[0]), (QUAD, [], [7, 3, 6, 5])]
    assert warns(parse("a.msh", msh(elements, points=points)), "coincide")


@pytest.mark.parametrize(
    ("elements", "points", "cause"),
    [
        (cells(), np.where(POINTS == 2, np.nan, POINTS), "non-finite"),
        (cells(), np.c_[POINTS, 1e-2 * POINTS[:, 0] ** 2], "surface in 3D"),
        ([*cells(), (TETRAHEDRON, [], [1, 2, 4, 7])], POINTS, "unsupported cell type 'tetra'"),
        ([(LINE, [1], [1, 2])], POINTS, "no 2D cells.*Physical Surface"),
        ([(QUAD, [], [1, 2, 5, 8])], POINTS, "missing node"),
        ([(QUAD, [], [1, 2, 5, 99])], POINTS, "missing node"),
        ([(QUAD, [], [1, 2, 5, 0])], POINTS, "missing node"),
        ([(QUAD, [], [1, 2, 5, 5])], POINTS, "two of its corners"),
        ([*cells(), (TRIANGLE, [], [2, 5, 7])], POINTS, "more than two cells"),
    ],
)
def test_bad_mesh_is_refused_with_file_and_cause(parse, msh, elements, points, cause):
    with pytest.raises(ValueError, match=rf"a\.msh: .*{cause}"):
        parse("a.msh", msh(elements, points=points))


@pytest.mark.parametrize(
    ("version", "old", "new"),
    [
        ("2.2", b"2 3 6 5\n", b"3 6 5\n"),
        ("2.2", b"$Elements\n2", b"$Elements\n1"),
        ("4.1", b"$Elements\n2 2", b"$Elements\n1 1"),
        ("4.1", b"$Nodes\n1 7", b"$Nodes\n1 8"),
    ],
)
def test_wrong_counts_are_refused(parse, version, old, new):
    with pytest.raises(ValueError, match="damaged"):
        parse("a.msh", gmsh_file(version, False, cells()).replace(old, new))


def test_every_truncation_of_a_gmsh_file_is_refused_in_silence(parse, msh, capsys):
    content = msh(cells(1), [(2, 1, "all")])
    for length in range(len(content) - 1):
        with pytest.raises(ValueError, match=r"truncated|empty"):
            parse("a.msh", content[:length])
    assert capsys.readouterr() == ("", "")


# Abaqus


@pytest.mark.parametrize("element_type", ["CPS4R", "cpe4", "S4R", "S4R5", "M3D4", "DC2D4", "CAX4H"])
def test_abaqus_plane_shell_and_membrane_types_are_read(parse, element_type):
    mesh = parse("a.inp", ABAQUS.replace("CPS4R", element_type))
    assert_is_two_squares(mesh)
    assert groups(mesh) == {("Right", 2, 1): [RIGHT]}


def test_abaqus_quadratic_elements_keep_their_corners(parse):
    extra = "*Element, type=CPS6\n30, 3, 7, 6, 1, 2, 4\n*Element, type=T2D3, elset=a\n40, 1, 7, 2\n"
    mesh = parse("a.inp", ABAQUS + extra)
    assert mesh.cells["triangle"].tolist() == [[2, 6, 5]]
    assert groups(mesh)["a", 1, 1] == [[0, 1]]
    assert warns(mesh, "straightened")


def test_node_set_also_names_the_boundary_edges_between_its_nodes(parse):
    mesh = parse("a.inp", ABAQUS + "*Nset, nset=foot\n1, 2,\n*Nset, nset=FOOT\n5\n")
    assert list(groups(mesh).items())[:2] == [
        (("foot", 0, 1), [[0], [1], [4]]),
        (("foot", 1, 1), [[0, 1]]),
    ]


def test_element_sets_may_be_generated_and_nested(parse):
    sets = '*Elset, elset=a, generate\n10, 19\n*Elset, elset="b, c"\nA, right\n'
    found = groups(parse("a.inp", ABAQUS + sets))
    assert found["a", 2, 2] == [LEFT]
    assert found["b, c", 2, 3] == [LEFT, RIGHT]


def test_assembly_has_its_own_sets_and_nodes_and_moves_its_instance(parse):
    assembly = """*End Part
        *Assembly, name=Assembly
        *Instance, name=P-1, part=P
        10., 0., 0.
        10., 0., 0., 10., 0., 1., 90.
        *End Instance
        *Node
        1, 5., 5., 5.
        *Elset, elset=Right, instance=P-1
        10
        *Elset, elset=_load_S2, internal, instance=P-1
        20,
        *Surface, type=ELEMENT, name=load
        _load_S2, S2
        P-1.10, S1
        *End Assembly
    """
    mesh = parse("a.inp", "*Part, name=P\n" + ABAQUS + assembly)
    np.testing.assert_allclose(mesh.points[2], [10, 2])
    assert groups(mesh) == {
        ("load", 1, 1): [[2, 5], [0, 1]],
        ("P-1.Right", 2, 1): [RIGHT],
        ("Right", 2, 2): [LEFT],
    }


def test_included_files_are_read(parse, tmp_path):
    (tmp_path / "mesh.inc").write_text(ABAQUS)
    assert_is_two_squares(parse("a.inp", "*Include, input=mesh.inc\n"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (ABAQUS[:-4], "truncated"),
        ("*Part, name=P\n" + ABAQUS, "truncated"),
        (ABAQUS.replace("CPS4R", "C3D4"), "unsupported cell type 'C3D4'"),
        (ABAQUS.replace("6, 5", "6, 8"), "missing node 8"),
        (ABAQUS + "*Node\n1, 3., 3.\n", "node 1 is defined twice"),
        (ABAQUS + "*Elset, elset=a\n30\n", "missing element 30"),
        (ABAQUS + "*Elgen\n10, 2\n", "ELGEN is not supported"),
        (ABAQUS + "*Include, input=a.inp\n", "includes itself"),
        (2 * f"*Part, name=P\n{ABAQUS}*End Part\n", "several parts"),
    ],
)
def test_bad_abaqus_file_is_refused(parse, content, cause):
    with pytest.raises(ValueError, match=cause):
        parse("a.inp", content)


def test_abaqus_file_that_ends_within_a_line_gives_a_warning(parse):
    assert warns(parse("a.inp", ABAQUS.rstrip()), "truncated")


# VTK, VTU and XDMF


@pytest.mark.parametrize("name", MESHIO_WRITERS)
def test_integer_cell_array_marks_cells_edges_and_vertices(tmp_path, name):
    MESHIO_WRITERS[name](tmp_path / name, marked_mesh(part=[0, 2, 2, 9], load=[1.0, 2.0, 3.0, 4.0]))
    mesh = parse_mesh_file(tmp_path / name)
    assert_is_two_squares(mesh)
    assert mesh.warnings == []
    assert groups(mesh) == {
        (None, 0, 9): [[2]],
        (None, 1, 2): [[0, 3]],
        (None, 2, 0): [LEFT],
        (None, 2, 2): [RIGHT],
    }


@pytest.mark.parametrize("name", MESHIO_WRITERS)
def test_truncated_file_never_gives_part_of_the_cells(parse, tmp_path, capsys, name):
    MESHIO_WRITERS[name](tmp_path / name, marked_mesh(part=[0, 2, 2, 9]))
    content = (tmp_path / name).read_bytes()
    capsys.readouterr()
    for length in range(0, len(content), 3):
        try:
            mesh = parse(name, content[:length])
        except ValueError:
            continue
        assert_is_two_squares(mesh)
    assert capsys.readouterr() == ("", "")


def test_legacy_vtk_title_may_be_in_any_encoding(parse, tmp_path):
    marked_mesh().write(tmp_path / "a.vtk")
    content = (tmp_path / "a.vtk").read_bytes().replace(b"written by", "tôle".encode("cp1252"))
    assert_is_two_squares(parse("a.vtk", content))


def test_whole_floats_are_markers_only_under_a_marker_like_name(parse):
    mesh = parse("a.vtu", marked_mesh(pressure=[5.0] * 4, Material=[1.0, 2.0, 0.0, 0.0]))
    assert [group.tag for group in mesh.groups if group.dim == 2] == [1, 2]


def test_second_marker_array_gives_named_groups(parse):
    mesh = parse("a.vtu", marked_mesh(colour=[1, 1, -1, -1], region=[1, 2, -1, -1]))
    assert groups(mesh) == {
        (None, 2, 1): [LEFT],
        (None, 2, 2): [RIGHT],
        ("colour=1", 2, 3): [LEFT, RIGHT],
    }
    assert warns(mesh, "come from array 'region'")


def test_cell_and_facet_arrays_padded_with_zeros_both_keep_their_tags(parse):
    mesh = parse("a.vtu", marked_mesh(cell_tags=[3, 3, 0, 0], facet_tags=[0, 0, 3, 0]))
    assert {(None, 1, 3), (None, 2, 3)} <= groups(mesh).keys()
    assert mesh.warnings == []


def test_single_precision_points_are_promoted(parse):
    mesh = marked_mesh()
    mesh.points = mesh.points.astype(np.float32)
    assert_is_two_squares(parse("a.vtu", mesh))


def test_raw_appended_arrays_are_not_swapped(parse):
    mesh = parse("a.vtu", raw_vtu(*((f"a{i}", [i, i]) for i in range(5))))
    assert_is_two_squares(mesh)
    assert [group.name for group in mesh.groups] == [None, "a1=1", "a2=2", "a3=3", "a4=4"]


def test_vtu_cells_that_meshio_would_skip_are_refused(parse):
    with pytest.raises(ValueError, match="unsupported cell type"):
        parse("a.vtu", raw_vtu().replace(b"\x09\x09", b"\x09\x06"))
    with pytest.raises(ValueError, match="several pieces"):
        parse("a.vtu", raw_vtu().replace(b"</Piece>", b"</Piece><Piece></Piece>"))


def test_dolfinx_mesh_tags_and_double_precision_survive(parse):
    mesh = parse("a.xdmf", DOLFINX_XDMF)
    assert mesh.points[5].tolist() == [2, 1.1]
    assert mesh.cells["quadrilateral"].tolist() == BASIX_QUADS
    assert groups(mesh) == {(None, 1, 0): [[0, 3]], (None, 1, 4): [[2, 5]], (None, 2, 4): [RIGHT]}


def test_missing_or_truncated_hdf5_file_is_reported(tmp_path):
    marked_mesh().write(tmp_path / "a.xdmf")
    data = tmp_path / "a.h5"
    data.write_bytes(data.read_bytes()[:2000])
    with pytest.raises(ValueError, match="truncated"):
        parse_mesh_file(tmp_path / "a.xdmf")
    data.unlink()
    with pytest.raises(FileNotFoundError, match=r"a\.h5 is missing"):
        parse_mesh_file(tmp_path / "a.xdmf")


def test_missing_h5py_names_the_extra(parse, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"basix-quad-elements\[xdmf\]"):
        parse("a.xdmf", DOLFINX_XDMF)


# Any format


@pytest.mark.parametrize("name", ["2.2.msh", "4.1.msh", "a.inp", "ascii51.vtk", "inline.xdmf"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_text_reads_the_same(parse, tmp_path, name, encoding):
    if name in MESHIO_WRITERS:
        MESHIO_WRITERS[name](tmp_path / name, marked_mesh(part=[1, 2, 3, 4]))
        text = (tmp_path / name).read_text()
    elif name == "a.inp":
        text = ABAQUS
    else:
        text = gmsh_file(name[:3], False, cells(1), [(2, 1, "tôle")]).decode()
    mesh = parse(name, text.replace("\n", "\r\n").encode(encoding))
    assert_is_two_squares(mesh)
    assert groups(mesh) == groups(parse(name, text))


def test_path_that_is_no_mesh_file_is_refused(parse, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        parse_mesh_file(tmp_path / "absent.msh")
    with pytest.raises(ValueError, match="directory"):
        parse_mesh_file(tmp_path)
    with pytest.raises(ValueError, match=r"unknown suffix '\.geo'"):
        parse("a.geo", "Point(1) = {0, 0, 0};")
    with pytest.raises(ValueError, match="empty"):
        parse("a.vtu", codecs.BOM_UTF8 + b"\n")


@pytest.mark.parametrize(("name", "num_cell_types"), [("plate", 1), ("mixed", 2)])
def test_demo_meshes_have_their_named_groups(name, num_cell_types):
    mesh = parse_mesh_file(Path(__file__).parents[3] / "demos/meshes" / f"{name}_with_hole.msh")
    assert len(mesh.cells) == num_cell_types
    assert [g.name for g in mesh.groups] == ["left", "right", "bottom", "top", "hole", "domain"]
