"""What the sets and surfaces of Abaqus and CalculiX files mean."""

import pytest
from parsed_files import area, middles, wall, warns

from mesh_samples import (
    slab,
)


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
