"""Tags in a second file, for XDMF and DOLFIN XML."""

import gzip
import re

import meshio
import numpy as np
import pytest
from parsed_files import RIGHT, groups, middles

from basix_quad_elements.mesh.formats.readers import parse_mesh_file
from mesh_samples import (
    DOLFINX_XDMF,
    POINTS,
    QUADS,
)
from meshes import grid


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
