"""Only a file that breaks its format's rules is called damaged."""

import re

import pytest
from test_other_formats import MEDIT, SU2
from test_tag_files import DOLFIN
from test_vtk_datasets import DATASETS, HEAD, XYZ

from basix_quad_elements.mesh.formats.readers import parse_mesh_file
from mesh_samples import (
    ABAQUS,
    cells,
    gmsh_file,
    raw_vtu,
)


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
