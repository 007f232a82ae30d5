"""Give a mesh's cells higher-order geometry.

The result shares the topology of the mesh that it came from, as that of DOLFINx's
`interpolate_geometry` does. So indices of entities, and tags, are the same for both.
"""

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_quad_elements.mesh.parts import (
    HALVES,
    MixedDomain,
    Part,
    cell_entities,
    cell_of,
    input_numbers,
    is_mixed,
    parts,
)
from basix_quad_elements.parallel import from_owners, global_indices, local_size
from basix_quad_elements.shapes.cells import TRIANGLE
from basix_quad_elements.shapes.geometry import CoordinateElement, Geometry, blended, blending


def with_bulges(mesh: Mesh, bulges: NDArray[np.float64]) -> Mesh:
    """The mesh with other `edge_bulges`, at equispaced nodes, and blended cells. Collective."""
    shapes = []
    for part in parts(mesh):
        own = bulges[part.edges()]
        own = np.where(part.edge_signs()[..., None, None] > 0, own, own[:, :, ::-1])
        shapes.append(blended_part(part, own))
    return with_shapes(mesh, shapes)


def blended_part(part: Part, bulges: NDArray[np.float64]) -> Geometry:
    """A part's cells with other `Geometry.bulges`, at equispaced nodes."""
    vertices = part.coordinates().astype(part.mesh.geometry.x.dtype)
    return blended(CoordinateElement(part.cell, bulges.shape[2] + 1), vertices, bulges)


def with_shapes(mesh: Mesh, shapes: list[Geometry]) -> Mesh:
    """The mesh with other nodes for each part's cells, ghosts included. Collective."""
    nodes = [
        _halves(shape) if part.pieces.shape[1] == 2 else shape.nodes[:, None]
        for part, shape in zip(parts(mesh), shapes, strict=True)
    ]
    return with_nodes(mesh, shapes[0].element.degree, shapes[0].element.variant, nodes)


def with_nodes(mesh: Mesh, degree: int, variant: str, pieces: list[NDArray[np.floating]]) -> Mesh:
    """Likewise, given the nodes of each part's `pieces`, (cells, pieces, nodes, 2)."""
    name, dtype = cell_of(mesh.ufl_domain()).name, mesh.geometry.x.dtype
    scalar = basix.ufl.element(
        "Lagrange", name, degree, basix.LagrangeVariant[variant], dtype=dtype
    )
    dofmap = dolfinx.fem.functionspace(mesh, scalar).dofmap
    node_map, nodes = dofmap.index_map, np.array(dofmap.list)

    x = np.zeros((local_size(node_map), 2), dtype=dtype)
    for part, positions in zip(parts(mesh), pieces, strict=True):
        x[nodes[part.pieces]] = positions

    # Vertices keep their positions in the input, by which tags and curves know them.
    numbers, vertices = input_numbers(mesh), cell_entities(mesh, 0)
    inputs = global_indices(node_map) + max(mesh.comm.allgather(numbers.max(initial=0))) + 1
    inputs[nodes[:, : vertices.shape[1]]] = numbers[vertices]

    cmap = dolfinx.fem.coordinate_element(scalar.basix_element)
    geometry = dolfinx.mesh.create_geometry(node_map, nodes, cmap, from_owners(node_map, x), inputs)
    old, vector = mesh.ufl_domain(), basix.ufl.blocked_element(scalar, shape=(2,))
    if is_mixed(mesh):
        domain = MixedDomain(vector)
        domain.halves, domain.triangles = old.halves, old.triangles
    else:
        domain = ufl.Mesh(vector)
    core = type(mesh._cpp_object)(mesh.comm, mesh.topology._cpp_object, geometry._cpp_object)
    core.name = mesh.name
    return Mesh(core, domain)


def _halves(whole: Geometry) -> NDArray[np.float64]:
    """The nodes of quadrilaterals' halves, (cells, 2, nodes, 2). A straight one's are affine."""
    half = CoordinateElement(TRIANGLE, whole.element.degree)
    linear = CoordinateElement(TRIANGLE).tabulate(half.points)[0]
    points = linear @ whole.element.points[HALVES, :]
    weights = blending(whole.element, points.reshape(-1, 2)).reshape(2, half.num_nodes, -1)
    shifts = weights @ whole.bulges.reshape(len(whole), 1, weights.shape[2], 2)
    anchors = whole.vertices[:, None, :1]
    nodes = anchors + (linear @ (whole.vertices[:, HALVES] - anchors) + shifts)
    nodes[:, :, :3] = whole.vertices[:, HALVES]
    # The nodes of the true edges are given, and keep every digit.
    given = whole.nodes[:, whole.element.edge_nodes]
    nodes[:, 0, half.edge_nodes[[2, 1]]] = given[:, :2]
    nodes[:, 1, half.edge_nodes[[2, 1]]] = given[:, 2:, ::-1]
    return nodes
