"""Groups by name, and what else `read_mesh` brings to every rank."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from numpy.testing import assert_allclose

import basix_quad_elements as bqe
from basix_quad_elements.mesh.midside_nodes import edge_middles
from basix_quad_elements.mesh.parts import diagonals, edge_vertices, is_mixed, vertex_coordinates
from mesh_samples import LINE, QUAD, QUADS, gmsh_file, slab
from meshes import LEFT, TOP, boundary, facets, grid, tagged
from problems import integral
from processes import ROOT, python

COMM = MPI.COMM_WORLD


def read(path, content):
    if COMM.rank == 0:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return bqe.read_mesh(path, COMM)


def abscissae(data, dim, entities):
    data.mesh.topology.create_connectivity(dim, 2)
    x = dolfinx.mesh.compute_midpoints(data.mesh, dim, entities)[:, 0]
    return set(np.concatenate(COMM.allgather(x)).round(9))


def measure(data, kind, tag):
    tags = data.facet_tags if kind is ufl.ds else data.cell_tags
    return integral(1 * kind(tag, domain=data.mesh, subdomain_data=tags))


@pytest.mark.parallel
def test_groups_are_found_by_name_or_tag_in_stock_mesh_data():
    data = tagged(3)
    tags = dolfinx.mesh.meshtags(data.mesh, 1, data.facet_tags.indices, data.facet_tags.values)
    names = {"left": PhysicalGroup(1, LEFT), "all": PhysicalGroup(2, 1)}
    stock = MeshData(data.mesh, data.cell_tags, tags, None, None, names)
    for top in (TOP, str(TOP)):
        assert bqe.group(stock, top, "left").tolist() == sorted(facets(data, LEFT, TOP))
    assert bqe.group(stock, "all").tolist() == boundary(data.mesh).tolist()
    assert bqe.group(stock, "all", dim=2).tolist() == data.cell_tags.find(1).tolist()
    with pytest.raises(KeyError, match="no group named 'rim'; it has 'left', 'all'"):
        bqe.group(stock, "rim")
    with pytest.raises(ValueError, match="'left' is not a group of cells, but of edges"):
        bqe.group(stock, "left", dim=2)
    with pytest.raises(ValueError, match="no edges in group 9"):
        bqe.group(stock, 9)


@pytest.mark.parallel
def test_middle_nodes_are_remembered_and_move_with_the_mesh(folder):
    points, cycles, _ = grid(3, "mixed")
    blocks = []
    for name, rows in zip(["quad8", "triangle6"], cycles, strict=True):
        middles = (points[rows] + points[np.roll(rows, -1, axis=1)]) / 2 + [0.01, 0.02]
        blocks.append((name, np.c_[rows, len(points) + np.arange(rows.size).reshape(rows.shape)]))
        points = np.vstack([points, middles.reshape(-1, 2)])
    if COMM.rank == 0:
        meshio.Mesh(np.pad(points, [(0, 0), (0, 1)]), blocks).write(folder / "a.vtu")
    with pytest.warns(UserWarning, match="straightened"):
        mesh = bqe.read_mesh(folder / "a.vtu", COMM).mesh
    mesh.geometry.x[:] *= 10
    expected = vertex_coordinates(mesh)[edge_vertices(mesh)].mean(axis=1) + np.array([0.1, 0.2])
    expected[diagonals(mesh)] = np.nan
    assert_allclose(edge_middles(mesh), expected)
    assert edge_middles(tagged(2).mesh) is None


CAE_SETS = """*Elset, elset=Slab, generate\n1, 8\n*Nset, nset=Slab, generate\n1, 15
*Elset, elset=Root\n1, 5\n*Nset, nset=Root\n1, 6, 11\n*Surface, name=Tip\n4, E2\n8, E2\n"""


@pytest.mark.parallel
def test_name_of_edges_and_cells_finds_both_and_every_number_keeps_its_meaning(folder):
    coarse = read(folder / "a.inp", slab() + CAE_SETS)
    assert coarse.physical_groups["Slab"] == (2, 1)
    assert abscissae(coarse, 2, coarse.cell_tags.indices[coarse.cell_tags.values == 2]) == {0.25}
    for data in (coarse, bqe.refine(coarse)):
        dim, tag = data.physical_groups["Root"]
        assert dim == 1
        for edges in (data.facet_tags.find(tag), data.facet_tags.find(3), bqe.group(data, "Root")):
            assert abscissae(data, 1, edges) == {0}
        assert abscissae(data, 0, data.peak_tags.find(tag)) == {0}
        assert abscissae(data, 1, data.facet_tags.find(1)) == {2}
        assert [measure(data, ufl.ds, tag), measure(data, ufl.dx, tag)] == pytest.approx([1, 0.5])
        outline = data.facet_tags.find(data.physical_groups["Slab"].tag)
        assert set(boundary(data.mesh)) <= set(outline)


@pytest.mark.parallel
@pytest.mark.parametrize(("other", "shared"), [(5, 1), (1, 4)])
def test_gmsh_name_in_two_dimensions_takes_a_new_tag_only_if_its_own_is_taken(
    folder, other, shared
):
    elements = [(LINE, [3], [1, 4]), (LINE, [other], [3, 6]), *((QUAD, [1], q) for q in QUADS)]
    data = read(folder / "a.msh", gmsh_file("2.2", False, elements, [(1, 3, "A"), (2, 1, "A")]))
    assert data.physical_groups["A"] == (2, shared)
    assert abscissae(data, 1, data.facet_tags.find(shared)) == {0}
    assert abscissae(data, 1, data.facet_tags.find(other)) == {2}
    assert set(data.facet_tags.values) <= {3, other}
    assert set(data.cell_tags.values) <= {1}


def test_plate_demo_clamps_the_whole_boundary_though_a_group_is_named_all(tmp_path):
    (tmp_path / "a.inp").write_text(slab() + "*Nset, nset=all\n1, 6, 11\n")
    output = python(ROOT / "demos/plate.py", "--mesh", "a.inp", cwd=tmp_path)
    assert float(output.partition("deflection at a vertex:")[2].split()[0]) < 0.01


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:  # its wheel needs the system's OpenGL and X11 libraries
        pytest.skip(f"Gmsh cannot be loaded: {error}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


@pytest.mark.parallel
def test_live_gmsh_model_may_be_mixed_and_of_second_order(gmsh):
    model = gmsh.model
    if COMM.rank == 0:
        model.occ.fragment(
            [(2, model.occ.addDisk(0, 0, 0, 1, 1))], [(2, model.occ.addDisk(0, 0, 0, 0.5, 0.5))]
        )
        model.occ.synchronize()
        surfaces = [tag for _, tag in model.getEntities(2)]
        rim = [abs(tag) for _, tag in model.getBoundary(model.getEntities(2))]
        model.addPhysicalGroup(2, surfaces, 3, "disc")
        model.addPhysicalGroup(1, rim, 7, "rim")
        model.mesh.setRecombine(2, surfaces[0])
        model.mesh.generate(2)
        model.mesh.setOrder(2)
    with pytest.warns(UserWarning, match="the Gmsh model: .*straightened"):
        data = bqe.read_mesh(model, COMM)
    assert is_mixed(data.mesh)
    assert data.physical_groups == {"rim": (1, 7), "disc": (2, 3)}
    assert set(boundary(data.mesh)) <= set(bqe.group(data, "rim"))
    assert_allclose(np.hypot(*edge_middles(data.mesh)[bqe.group(data, "rim")].T), 1)


@pytest.mark.parallel
def test_source_that_holds_no_mesh_is_named_on_every_rank(gmsh):
    with pytest.raises(ValueError, match=r"no mesh; call gmsh\.model\.mesh\.generate"):
        bqe.read_mesh(gmsh.model, COMM)
    with pytest.raises(TypeError, match=r"give a path, a meshio\.Mesh or gmsh\.model"):
        bqe.read_mesh(gmsh, COMM)
