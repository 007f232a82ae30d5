"""Parse a file with given contents."""

import meshio
import pytest

from basix_quad_elements.mesh.formats.readers import parse_mesh_file


@pytest.fixture
def parse(tmp_path):
    def write_and_parse(name, content):
        path = tmp_path / name
        if isinstance(content, meshio.Mesh):
            content.write(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return parse_mesh_file(path)

    return write_and_parse
