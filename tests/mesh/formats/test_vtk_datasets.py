"""The kinds of dataset in VTK files."""

import numpy as np
import pytest
from parsed_files import LEFT, RIGHT, assert_is_two_squares, groups

from mesh_samples import (
    marked_mesh,
    raw_vtu,
)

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
