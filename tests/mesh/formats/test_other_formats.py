"""Gmsh's extras, Nastran, Exodus, MED, Medit, SU2 and meshio's own meshes."""

import sys

import h5py
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from parsed_files import LEFT, RIGHT, assert_is_two_squares, groups, middles, warns

from basix_quad_elements.mesh.formats.readers import parse_mesh_file
from mesh_samples import (
    POINTS,
    QUADS,
    cells,
    gmsh_file,
    marked_mesh,
)


@pytest.mark.parametrize(
    ("version", "binary", "last"),
    [("4.1", False, 10**10), ("4.1", True, 10**10), ("2.2", True, 10**9)],
)
def test_node_numbers_may_be_huge(parse, version, binary, last):
    elements = [(kind, tags, [n + last for n in nodes]) for kind, tags, nodes in cells()]
    assert_is_two_squares(parse("a.msh", gmsh_file(version, binary, elements, first=last + 1)))


def test_periodic_section_points_to_the_condition(parse):
    content = gmsh_file("2.2", False, cells()) + b"$Periodic\n1\n1 2 4\n1\n3 1\n$EndPeriodic\n"
    assert warns(parse("a.msh", content), "bqe.periodic")


NASTRAN = """\
SOL 101
CEND
begin bulk
$ free, small and large fields; node 3 is given in a cylindrical system
GRID,1
GRID    2               1.
GRID    3       5       1.      90.     0.
GRID*   4                               0.              1.D0
*       0.
grid,5,,1.,10.-1,0.
GRID\t6\t\t2.\t1.\t0.
CORD2C,5,,2.,-1.,0.,2.,-1.,1.,+A
+A,3.,-1.,0.
CQUAD4  1       7       1       2       5       4       30.     0.01
                        0.1     0.1     0.1     0.1
INCLUDE 'rest.blk'
ENDDATA"""
NASTRAN_REST = """\
CQUAD4* 9                               2               3
*       6               5
PSHELL,9,1,0.1
CBAR,3,4,3,6,0.,0.,1.
CONM2,4,3,,5.
CELAS1,5,1,3,3
SPC1,1,123456,1,4
SPC1,1,3,1,THRU,3
"""


def test_nastran_has_property_numbers_as_tags_and_constraints_as_groups(parse, tmp_path):
    (tmp_path / "rest.blk").write_text(NASTRAN_REST)
    mesh = parse("a.bdf", NASTRAN)
    assert_allclose(mesh.points, POINTS[:6], atol=1e-15)
    assert {key: rows for key, rows in groups(mesh).items() if key[1]} == {
        (None, 1, 4): [[2, 5]],
        ("spc1_123456", 1, 5): [[3, 0]],
        ("spc1_3", 1, 6): [[0, 1], [1, 2], [3, 0]],
        **{(f"spc1_{c}", 1, tag): [[3, 0]] for tag, c in enumerate([1, 2, 4, 5, 6, 123], 7)},
        (None, 2, 7): [LEFT],
        (None, 2, 9): [RIGHT],
    }
    assert len(mesh.warnings) == 1
    assert warns(mesh, "CONM2, CELAS1")


def constrained(parse, *cards):
    """A 4 × 4 grid of unit squares, whose node at (i, j) is 1 + i + 5 j."""
    lines = [f"GRID,{n + 1},,{n % 5}.,{n // 5}." for n in range(25)]
    lines += [f"CQUAD4,{n},1,{n},{n + 1},{n + 6},{n + 5}" for n in range(1, 20) if n % 5]
    return parse("a.bdf", "\n".join([*lines, *cards, ""]))


def test_a_nastran_group_has_every_node_that_is_constrained_in_its_components(parse):
    cards = "SPC1,1,123,1", "SPC1,1,3,2,THRU,4", "SPC,1,5,32,0.,2,12", "SPC1,2,123456,21,22"
    mesh = constrained(parse, *cards, "SPCADD,9,1,2")
    nodes = {g.name: (g.members[0][:, 0] + 1).tolist() for g in mesh.groups if g.dim == 0}
    assert {name[5:]: nodes[name] for name in nodes if name.startswith("spc1")} == {
        **{name: [1, 2] for name in ("1", "12", "123")},
        **{name: [1, 2, 5] for name in ("2", "23")},
        "3": [1, 2, 3, 4, 5],
    }
    assert nodes["spc2_3"] == nodes["spc2_123"] == [21, 22]
    assert nodes["spc9_3"] == [1, 2, 3, 4, 5, 21, 22]
    assert middles(mesh, "spc1_3") == [(x + 0.5, 0) for x in range(4)]
    assert not mesh.warnings


def test_nastran_tags_follow_the_cards_whatever_the_groups_gain(parse):
    """`spc1_3` gains its first edges, and `spc1_4` fills the cells beside its wall."""
    cards = "SPC1,1,3,1", "SPC1,1,4,11,THRU,15", "SPC1,1,23,2,3", "SPC1,1,45,1,THRU,25"
    mesh = constrained(parse, *cards)
    tags = {(g.name, g.dim): g.tag for g in mesh.groups}
    assert [tags[f"spc1_{c}", 0] for c in (3, 4, 23, 45)] == [1, 2, 3, 4]
    assert [tags[f"spc1_{c}", 1] for c in (23, 45, 4, 3)] == [1, 2, 3, 4]
    assert {(x + 0.5, 2) for x in range(4)} < set(middles(mesh, "spc1_4"))


def write_exodus(path, element, side, **others):
    netcdf = pytest.importorskip("netCDF4")
    arrays = {"coordx": POINTS[:, 0], "coordy": POINTS[:, 1], "eb_prop1": [10, 20, 30]}
    arrays |= {"connect1": QUADS[:1], "connect3": QUADS[1:], "ns_prop1": [40], "node_ns1": [1, 4]}
    arrays |= {"ss_prop1": [5], "elem_ss1": [2], "side_ss1": [side]}
    arrays["ss_names"] = np.frombuffer(b"tip\0junk", "S1")[None]
    arrays |= others
    with netcdf.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        for name, values in arrays.items():
            values = np.int32(values) if isinstance(values, list) else values
            axes = [file.createDimension(f"{name}_{i}", n) for i, n in enumerate(values.shape)]
            variable = file.createVariable(name, values.dtype, axes)
            variable[:], variable.elem_type = values, element
    return path


@pytest.mark.parametrize(("element", "side"), [("QUAD4", 2), ("shell", 4)])
def test_exodus_has_its_blocks_side_sets_and_node_sets(tmp_path, element, side):
    mesh = parse_mesh_file(path := write_exodus(tmp_path / "a.exo", element, side))
    assert_is_two_squares(mesh)
    assert groups(mesh) == {
        ("nodeset_40", 0, 40): [[0], [3]],
        ("tip", 1, 5): [[2, 5]],
        ("nodeset_40", 1, 40): [[3, 0]],
        (None, 2, 10): [LEFT],
        (None, 2, 30): [RIGHT],
    }
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="truncated"):
        parse_mesh_file(path)


@pytest.mark.parametrize(("second", "side"), [([3, 6, 2], 1), ([6, 3, 2], 3), ([2, 3, 6], 4)])
def test_exodus_triangles_in_space_may_have_three_sides_or_five(tmp_path, second, side):
    blocks = {"connect1": [[2, 6, 5]], "connect3": [second], "node_ns1": [2]}
    path = write_exodus(tmp_path / "a.e", "TRI3", side, coordz=np.zeros(7), **blocks)
    mesh = parse_mesh_file(path)
    assert (middles(mesh, "tip"), mesh.warnings) == ([(2, 0.5)], [])


def test_med_families_become_their_groups(tmp_path):
    mesh = marked_mesh(cell_tags=[-1, -2, -3, 0])
    mesh.cell_tags = {-1: ["slab", "thick"], -2: ["slab"], -3: ["root"], -4: ["none"]}
    mesh.point_data["point_tags"], mesh.point_tags = np.array([0, 0, 1, 0, 0, 1, 0]), {1: ["tip"]}
    mesh.write(tmp_path / "a.med")
    with h5py.File(tmp_path / "a.med", "r+") as file:
        families = file["FAS/mesh/ELEME"]
        del families[next(name for name in families if "none" in name)]["GRO"]
    mesh = parse_mesh_file(tmp_path / "a.med")
    assert [len(middles(mesh, name, 2)) for name in ("slab", "thick")] == [2, 1]
    assert (middles(mesh, "root"), middles(mesh, "tip")) == ([(0, 0.5)], [(2, 0.5)])


MEDIT = """MeshVersionFormatted 1 Dimension 2 # counts may share a line with their keyword
Vertices 6\n0 0 0  1 0 0  2 0 6  0 1 0  1 1 0  2 1.1 0\nRequiredEdges\n1\n1
Edges\n1\n1 4 3\nTriangles\n0\nQuadrilaterals 2\n1 2 5 4 1\n2 3 6 5 2\nEnd\n"""
SU2 = """% a comment\nNDIME= 2\nNELEM= 2\n9 0 1 4 3 0\n9 1 2 5 4 1\nNPOIN= 6
0 0 0\n1 0 1\n2 0 2\n0 1 3\n1 1 4\n2 1 5\nNMARK= 2
MARKER_TAG= inlet\nMARKER_ELEMS= 1\n3 0 3\nMARKER_TAG = 1\nMARKER_ELEMS= 1\n3 2 5\n"""


def test_medit_references_are_tags_in_both_forms(parse):
    mesh = parse("a.mesh", MEDIT)
    assert mesh.points[5].tolist() == [2, 1.1]
    expected = {(None, 1, 3): [[0, 3]], (None, 2, 1): [LEFT], (None, 2, 2): [RIGHT]}
    assert groups(mesh) == expected | {(None, 0, 6): [[2]]}
    blocks = {"quad": np.array(QUADS) - 1, "line": [[0, 3]]}
    binary = meshio.Mesh(POINTS, blocks, cell_data={"medit:ref": [[1, 2], [3]]})
    assert groups(parse("a.meshb", binary)).items() >= expected.items()


def test_medit_sections_that_come_twice_keep_all_their_cells(parse):
    blocks = [("quad", [[0, 1, 4, 3]]), ("line", [[0, 3]]), ("quad", [[1, 2, 5, 4]])]
    mesh = parse("a.mesh", meshio.Mesh(POINTS, blocks, cell_data={"medit:ref": [[1], [3], [2]]}))
    assert_is_two_squares(mesh)
    assert (groups(mesh)[None, 2, 1], groups(mesh)[None, 2, 2]) == ([LEFT], [RIGHT])
    with pytest.raises(ValueError, match="second list of Vertices"):
        parse("a.mesh", 2 * MEDIT)


def test_su2_markers_keep_their_names(parse):
    mesh = parse("a.su2", SU2)
    assert_is_two_squares(mesh)
    assert groups(mesh) == {("inlet", 1, 1): [[0, 3]], ("1", 1, 2): [[2, 5]]}


def test_meshio_mesh_has_its_arrays_sets_and_physical_names():
    mesh = marked_mesh(**{"gmsh:physical": [1, 1, 1, 2], "gmsh:geometrical": [5, 6, 7, 8]})
    mesh.field_data = {"slab": np.array([1, 2]), "root": np.array([1, 1])}
    mesh.cell_sets, mesh.point_sets = {"thick": [[1], None, []]}, {"tip": [2, 5]}
    assert {key: rows for key, rows in groups(parse_mesh_file(mesh)).items() if key[1]} == {
        ("root", 1, 1): [[0, 3]],
        ("tip", 1, 2): [[2, 5]],
        ("slab", 2, 1): [LEFT, RIGHT],
        ("thick", 2, 2): [RIGHT],
    }


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.e", "netCDF4", "exodus"), ("a.med", "h5py", "med")]
)
def test_missing_library_is_named_with_its_extra(parse, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"{module}.*basix-quad-elements\[{extra}\]"):
        parse(name, "data")
