"""What the groups of a file mean, and the formats and objects beyond test_mesh_formats.py."""

import gzip
import re
import sys

import h5py
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from test_mesh_formats import LEFT, RIGHT, assert_is_two_squares, groups, parse, warns  # noqa: F401

from basix_quad_elements.mesh.formats.readers import parse_mesh_file
from mesh_samples import (
    ABAQUS,
    DOLFINX_XDMF,
    POINTS,
    QUADS,
    cells,
    gmsh_file,
    marked_mesh,
    raw_vtu,
    slab,
)
from meshes import grid

# ruff: noqa: F811


def middles(mesh, name, dim=1):
    """The middle of each member of the group with that name or tag."""
    (group,) = [g for g in mesh.groups if g.dim == dim and name in (g.name, g.tag)]
    found = np.vstack([mesh.points[rows].mean(axis=1) for rows in group.members])
    return sorted(map(tuple, found.round(6).tolist()))


def wall(x):
    return [(x, 0.25), (x, 0.75)]


def area(mesh):
    total = 0
    for rows in mesh.cells.values():
        x, y = mesh.points[rows[:, [0, 1, 3, 2]] if rows.shape[1] == 4 else rows].T
        total += abs((x * np.roll(y, -1, axis=0) - y * np.roll(x, -1, axis=0)).sum(0)).sum() / 2
    return total


# Abaqus and CalculiX


@pytest.mark.parametrize(
    ("element", "left", "front", "top"),
    [("S4", "S6", "S3", "S2"), ("S4R", "E4", "E1", "SPOS"), ("CPS4", "S4", "S1", "SP")],
)
def test_faces_are_numbered_by_the_kind_of_element(parse, element, left, front, top):
    surfaces = f"""*Elset, elset=First\n1, 5\n*Surface, name=Top\nFirst, {top}
        *Surface, name=Root\n1, {left}\n*Surface, name=Side\n2, {front}
        *Surface, name=Root\n5, {left}\n*Surface, name=Free\n4, EDGE\n"""
    mesh = parse("a.inp", slab(element) + surfaces)
    assert middles(mesh, "Root") == wall(0)
    assert middles(mesh, "Side") == [(0.75, 0)]
    assert middles(mesh, "Top", 2) == wall(0.25)
    assert middles(mesh, "Free") == [(1.75, 0), (2, 0.25)]


@pytest.mark.parametrize("element", ["S4", "US3"])
def test_node_set_has_inner_walls_but_no_chords_and_no_area(parse, element):
    sets = """*Nset, nset=Inner\n3, 8, 13\n*Nset, nset=Walls\n1, 6, 11, 3, 8, 13, 5, 10, 15
        *Nset, nset=Corner\n4, 5, 10\n*Nset, nset=All, generate\n1, 15\n"""
    mesh = parse("a.inp", slab(element) + sets)
    assert middles(mesh, "Inner") == wall(1)
    assert middles(mesh, "Walls") == wall(0) + wall(1) + wall(2)
    assert middles(mesh, "Corner") == [(1.75, 0), (2, 0.25)]
    assert len(middles(mesh, "All")) == 12
    assert [g.name for g in mesh.groups if g.dim == 1] == ["Walls", "Corner", "All", "Inner"]
    assert mesh.warnings == []


def test_wall_that_meets_a_supported_edge_keeps_its_foot_but_not_the_diagonal(parse):
    mesh = parse("a.inp", slab("S3") + "*Nset, nset=T\n1, 2, 3, 4, 5, 8, 13\n")
    assert [m for m in middles(mesh, "T") if m[1] > 0] == wall(1)


def test_walls_one_cell_apart_cannot_be_told_from_an_area_and_say_so(parse):
    mesh = parse("a.inp", slab() + "*Nset, nset=Two\n2, 7, 12, 3, 8, 13\n")
    assert warns(mesh, "2 inner node(s) of set 'Two'")


def test_middle_nodes_decide_which_edges_a_set_has(parse):
    nodes = "*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n5,.5,0\n6,1,.5\n7,.5,1\n8,0,.5\n"
    rest = "*Element, type=S8R\n1,1,2,3,4,5,6,7,8\n*Nset, nset=Ends\n1,8,4,2,6,3\n"
    assert middles(parse("a.inp", nodes + rest), "Ends") == [(0, 0.5), (1, 0.5)]


def test_assembly_set_without_instance_is_the_parts_unless_the_assembly_has_the_labels(parse):
    assembly = """*End Part\n*Assembly, name=A\n*Instance, name=P-1, part=P\n*End Instance
        *Node\n2, 5., 5.\n*Element, type=SPRING2, elset=Prop\n3, P-1.15, 2
        *Elset, elset=Thick\n1, 2\n*Nset, nset=Root\n1, 6, 11\n*Nset, nset=Reference\n2,
        *Nset, nset=Tip, instance=P-1\n5, 10, 15\n*End Assembly\n"""
    mesh = parse("a.inp", "*Part, name=P\n" + slab() + assembly)
    assert middles(mesh, "Thick", 2) == [(0.25, 0.25), (0.75, 0.25)]
    assert [(g.name, g.tag) for g in mesh.groups if g.dim == 1] == [("Tip", 1), ("Root", 2)]
    assert middles(mesh, "Root") == wall(0)
    assert "Reference" not in [g.name for g in mesh.groups]


def test_masses_springs_and_dashpots_are_left_out_by_name_and_zeros_may_be_omitted(parse):
    extras = """*Node\n99, 2, 1, -1\n*Element, type=MASS, elset=Motor\n20, 8
        *Element, type=DASHPOTA\n21, 15, 99\n*Element, type=B31, elset=Rib\n22, 1, 2, 99
        *Elset, elset=Both\nMotor, 1\n"""
    text = slab().replace("1, 0.0, 0.0\n", "1\n", 1).replace("2, 0.5, 0.0\n", "2, 0.5\n", 1)
    mesh = parse("a.inp", text + extras)
    assert area(mesh) == 2
    assert (middles(mesh, "Both", 2), middles(mesh, "Rib")) == ([(0.25, 0.25)], [(0.25, 0)])
    assert len(mesh.warnings) == 1
    assert warns(mesh, "MASS (set 'Motor'), DASHPOTA")


# Planes


def test_plate_in_a_coordinate_plane_keeps_its_other_coordinates():
    mesh = marked_mesh()
    mesh.points = mesh.points[:, [0, 2, 1]] + [0, 3, 0]
    mesh = parse_mesh_file(mesh)
    assert_is_two_squares(mesh)
    assert warns(mesh, "x = X and y = Z")


@pytest.mark.parametrize("turn", [[0.3, 1.0, -0.5], [0, 1e-3, 0]])
def test_tilted_plate_keeps_its_lengths_though_the_file_rounds_them(turn):
    mesh = marked_mesh()
    mesh.points = (Rotation.from_rotvec(turn).apply(mesh.points) + 7).round(5)
    mesh = parse_mesh_file(mesh)
    distances = [np.linalg.norm(x[:6, None] - x[:6], axis=2) for x in (mesh.points, POINTS)]
    assert_allclose(*distances, atol=3e-5)
    assert warns(mesh, "new axes")


def test_nodes_that_coincide_but_for_round_off_give_a_warning():
    points = np.vstack([POINTS[:6], POINTS[1] + 1e-9])
    mesh = parse_mesh_file(meshio.Mesh(points, {"quad": [[0, 1, 4, 3], [6, 2, 5, 4]]}))
    assert warns(mesh, "1 node(s) coincide")


# Gmsh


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


# VTK

HEAD = "# vtk DataFile Version 5.1\n\nASCII\nDATASET "
XYZ = "POINTS 6 float\n0 0 0 1 0 0 2 0 0 0 1 0 1 1 0 2 1 0\n"
METADATA = (
    "METADATA\nCOMPONENT_NAMES\n\ny\n\nINFORMATION 1\nNAME L2 LOCATION vtkDataArray\nDATA 1\n\n"
)
DATASETS = [
    "STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nORIGIN 0 0 0\nSPACING 1 1 1\n",
    "STRUCTURED_GRID\nDIMENSIONS 1 3 2\n" + XYZ,
    "RECTILINEAR_GRID\nDIMENSIONS 3 2 1\nX_COORDINATES 3 int\n0 1 2\nY_COORDINATES 2 float\n0 1\n"
    "Z_COORDINATES 1 float\n4\n",
    f"UNSTRUCTURED_GRID\n{XYZ}{METADATA}CELLS 2 10\n4 0 1 3 4\n4 1 2 5 4\nCELL_TYPES 2\n8 7\n",
    f"POLYDATA\nFIELD f 1\nnote 1 1 string\na%20b\n{XYZ}POLYGONS 3 8\nOFFSETS vtktypeint64\n0 4 8\n"
    "CONNECTIVITY vtktypeint64\n0 1 4 3 1 2 5 4\n",
]
ARRAYS = (
    f"POINT_DATA 6\nNORMALS n float\n{'0 0 1 ' * 6}\n{METADATA}"
    "CELL_DATA 2\nCOLOR_SCALARS c 1\n0.5 1\nSCALARS rock int\nLOOKUP_TABLE default\n4 5\n"
)


@pytest.mark.parametrize("dataset", DATASETS, ids=lambda text: text.split()[0])
def test_every_kind_of_legacy_dataset_is_read_with_its_tags(parse, dataset):
    mesh = parse("a.vtk", HEAD + dataset + ARRAYS)
    assert_is_two_squares(mesh)
    assert groups(mesh) == {(None, 2, 4): [LEFT], (None, 2, 5): [RIGHT]}
    assert mesh.warnings == []


def test_polydata_numbers_its_lines_first_and_may_join_them(parse):
    lists = "POLYGONS 2 10\n4 0 1 4 3\n4 1 2 5 4\nLINES 1 4\n3 0 1 2\n"
    tags = "CELL_DATA 3\nFIELD f 1\npart 1 3 int\n7 1 2\n"
    found = groups(parse("a.vtk", f"{HEAD}POLYDATA\n{XYZ}{lists}{tags}"))
    assert found == {(None, 1, 7): [[0, 1], [1, 2]], (None, 2, 1): [LEFT], (None, 2, 2): [RIGHT]}


def test_vtu_pixels_are_read(parse):
    pixel, quad = np.int64([1, 2, 4, 5]).tobytes(), np.int64([1, 2, 5, 4]).tobytes()
    content = raw_vtu().replace(quad, pixel).replace(b"\x09\x09", b"\x09\x08")
    assert_is_two_squares(parse("a.vtu", content))


@pytest.mark.parametrize("name", ["types", "offsets"])
def test_vtu_marker_may_be_named_like_a_list_of_the_cells(parse, name):
    expected = {(None, 2, 5): [LEFT], (None, 2, 7): [RIGHT]}
    assert groups(parse("a.vtu", raw_vtu((name, [5, 7])))) == expected
    assert groups(parse("a.vtu", marked_mesh(**{name: [5, 7, -1, -1]}))) == expected


# Tags in a second file


@pytest.mark.parametrize("order", [np.arange(7), np.array([3, 0, 6])], ids=["same", "pruned"])
def test_facet_tags_may_be_in_a_second_xdmf_file(tmp_path, order):
    meshio.Mesh(POINTS, {"quad": np.array(QUADS) - 1}).write(tmp_path / "mesh.xdmf")
    line = [[order.tolist().index(node) for node in (0, 3)]]
    facets = meshio.Mesh(POINTS[order], {"line": line}, cell_data={"f": [[7.0]]})
    facets.write(tmp_path / "mf.xdmf")
    mesh = parse_mesh_file(tmp_path / "mesh.xdmf", tmp_path / "mf.xdmf")
    assert groups(mesh) == {(None, 1, 7): [[0, 3]]}
    with pytest.raises(ValueError, match="tags= set to this one"):
        parse_mesh_file(tmp_path / "mf.xdmf")
    facets.points = facets.points + 0.1
    facets.write(tmp_path / "mf.xdmf")
    with pytest.raises(ValueError, match=r"mf\.xdmf: its points do not match"):
        parse_mesh_file(tmp_path / "mesh.xdmf", tmp_path / "mf.xdmf")


def test_file_of_dolfinx_mesh_tags_borrows_the_points_of_the_mesh(tmp_path):
    meshio.Mesh(POINTS, {"quad": np.array(QUADS) - 1}).write(tmp_path / "mesh.xdmf")
    tags = re.sub(r'<Grid Name="mesh".*?</Grid>', "", DOLFINX_XDMF, flags=re.S)
    (tmp_path / "tags.xdmf").write_text(tags)
    found = groups(parse_mesh_file(tmp_path / "mesh.xdmf", [tmp_path / "tags.xdmf"]))
    assert found == {(None, 1, 0): [[0, 3]], (None, 1, 4): [[2, 5]], (None, 2, 4): [RIGHT]}


TRIANGLES = [[4, 1, 0], [0, 4, 3], [1, 2, 5], [1, 5, 4]]
DOLFIN = (
    '<dolfin><mesh celltype="triangle" dim="2"><vertices size="6">'
    + "".join(f'<vertex index="{i}" x="{x}" y="{y}"/>' for i, (x, y) in enumerate(POINTS[:6]))
    + '</vertices><cells size="4">'
    + "".join(
        f'<triangle index="{i}" v0="{a}" v1="{b}" v2="{c}"/>'
        for i, (a, b, c) in enumerate(TRIANGLES)
    )
    + '</cells><domains><mesh_value_collection type="uint" dim="1" size="1">'
    '<value cell_index="0" local_entity="2" value="8"/></mesh_value_collection></domains>'
    "</mesh></dolfin>"
)


def dolfin_function(dim, values):
    rows = "".join(f'<entity index="{i}" value="{value}"/>' for i, value in enumerate(values))
    return f'<dolfin><mesh_function type="uint" dim="{dim}">{rows}</mesh_function></dolfin>'


def test_dolfin_xml_has_its_domains_and_its_converted_regions(parse, tmp_path):
    assert middles(parse("a.xml.gz", gzip.compress(DOLFIN.encode())), 8) == [(0.5, 0)]
    (tmp_path / "b_physical_region.xml").write_text(dolfin_function(2, [1, 1, 2, 2]))
    assert [x > 1 for x, _ in middles(parse("b.xml", DOLFIN), 2, 2)] == [True, True]
    (tmp_path / "b_facet_region.xml").write_text(dolfin_function(1, [0, 3, 0, 0, 0, 0, 0, 0, 0]))
    with pytest.raises(ValueError, match="DOLFIN's own numbers"):
        parse("b.xml", DOLFIN)


@pytest.mark.parametrize("by_first_cell", [False, True])
def test_dolfin_edge_numbers_are_told_from_the_lines_that_they_mark(tmp_path, by_first_cell):
    points, (_, triangles), sides = grid(6, "triangle")
    meshio.dolfin.write(tmp_path / "a.xml", meshio.Mesh(points, {"triangle": triangles}))
    pairs = np.sort(triangles)[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2)
    edges = list(dict.fromkeys(map(tuple, pairs.tolist())))
    tags = {tuple(edge): tag for tag, rows in sides.items() for edge in rows.tolist()}
    values = [tags.get(edge, 0) for edge in (edges if by_first_cell else sorted(edges))]
    (tmp_path / "a_facet_region.xml").write_text(dolfin_function(1, values))
    assert [x for x, _ in middles(parse_mesh_file(tmp_path / "a.xml"), 2)] == [1] * 6


# Formats through meshio, and meshio itself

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


# Valid or damaged


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("a.msh", "$MeshFormat\n4 0 8\n$EndMeshFormat\n", "valid.*gmsh.open"),
        ("a.msh", gmsh_file("2.2", True, cells()).replace(b"\1\0\0\0", b"\0\0\0\1", 1), "endian"),
        ("a.inp", "*Parameter\nw = 1\n" + ABAQUS.replace("9., 9.", "<w>"), "valid.*parameter"),
        ("a.msh", "$NOD\n0\n$ENDNOD\n", "valid.*gmsh.open"),
        ("a.msh", '(0 "Fluent")\n', "not a Gmsh file; neither meshio nor Gmsh .* Fluent"),
        ("a.unv", "    -1\n  2411\n", r"silently drops their groups.*\.med"),
        ("a.vol", "mesh3d\n", "meshio.read.*may drop groups"),
        ("a.vtm", "<VTKFile/>", "vtkCompositeDataGeometryFilter"),
        ("a.inp", "4 1 0 0 0\n", "no Abaqus mesh.*avsucd"),
        ("a.inp", ABAQUS + "*Ngen\n1, 3\n", "valid.*NGEN"),
        (
            "a.vtk",
            f"{HEAD}POLYDATA\n{XYZ}TRIANGLE_STRIPS 1 5\n4 0 1 3 4\n",
            "valid.*vtkTriangleFilter",
        ),
        (
            "a.vtk",
            f"{HEAD}{DATASETS[0]}CELL_DATA 2\nFIELD f 1\nb 1 2 variant\n6 1\n",
            "valid.*vtkAppend",
        ),
        ("a.vtu", raw_vtu().replace(b"byte_", b'compressor="vtkLZ4DataCompressor" byte_'), "ZLib"),
        ("a.vtp", "<VTKFile/>", "vtkStaticCleanUnstructuredGrid"),
        ("a.mesh", "MFEM mesh v1.0\n", "valid.*vtk file"),
        ("a.med", "version 1 of git-lfs\n", "git lfs pull"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_valid_file_that_cannot_be_read_is_not_called_damaged(parse, name, content, advice):
    with pytest.raises(ValueError, match=advice) as caught:
        parse(name, content)
    assert not re.search("truncated|damaged", str(caught.value).rpartition(name)[2])


@pytest.mark.parametrize(
    ("name", "text", "end"),
    [("a.su2", SU2, "3 2 5"), ("a.mesh", MEDIT, "6 5 2"), ("a.xml", DOLFIN, "</cells>")],
    ids=["su2", "medit", "dolfin"],
)
def test_file_that_is_cut_short_is_called_truncated(parse, name, text, end):
    with pytest.raises(ValueError, match="truncated or damaged"):
        parse(name, text[: text.index(end)])


def test_cells_that_vtk_hides_are_left_out(tmp_path):
    path = tmp_path / "blanked.vtk"
    path.write_text(
        "# vtk DataFile Version 5.1\nAn L\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 3 1\n"
        "ORIGIN 0 0 0\nSPACING 1 1 1\nCELL_DATA 4\nFIELD FieldData 2\n"
        "vtkGhostType 1 4 unsigned_char\n0 32 0 0\nmaterial 1 4 int\n1 2 3 4\n"
    )
    file = parse_mesh_file(path)
    assert len(file.cells["quadrilateral"]) == 3
    assert [group.tag for group in file.groups] == [1, 3, 4]
