"""Curved cells and meshes for the tests."""

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

import basix_quad_elements as bqe
from basix_quad_elements.elements import family_of
from basix_quad_elements.fem.dofs import cell_dofs, dof_signs
from basix_quad_elements.mesh.higher_order import with_bulges
from basix_quad_elements.mesh.parts import edge_vertices, parts
from basix_quad_elements.shapes.cells import CELLS
from basix_quad_elements.shapes.geometry import CoordinateElement, Geometry
from basix_quad_elements.shapes.tabulation import jets

SQUARE = np.array([[-1.0, -1], [1, -1], [-1, 1], [1, 1]])
HOLE, POISSON = 0.4, 0.3


def warp(x, rng, size):
    """A smooth map that is no polynomial, and moves points of the square by about `size`."""
    waves, phases = rng.uniform(-1.5, 1.5, (2, 2)), rng.uniform(0, 2 * np.pi, 2)
    return x + size * np.sin(x @ waves + phases)


def random_cells(cell, p, count=4, variant="gll_warped", size=0.12, seed=0):
    """Cells with every edge curved, sheared and turned, and every other one clockwise."""
    rng, element = np.random.default_rng(seed), CoordinateElement(CELLS[cell], p, variant)
    linear, nodes = CoordinateElement(element.cell).tabulate(element.points)[0], []
    for i in range(count):
        vertices = (SQUARE + rng.uniform(-0.2, 0.2, (4, 2)))[: linear.shape[1]]
        turn = np.linalg.qr(rng.normal(size=(2, 2)))[0]
        matrix = [[(-1) ** i, rng.uniform(-0.7, 0.7)], [0, rng.uniform(0.5, 2)]] @ turn
        nodes.append(warp(linear @ vertices, rng, size) @ matrix + rng.normal(size=2))
    return Geometry(element, np.array(nodes))


def grid(
    cell,
    p,
    nx,
    ny,
    place,
    variant="gll_warped",
    closed=False,
    distortion=0.15,
    dtype=np.float64,
    comm=MPI.COMM_WORLD,
):
    """A distorted grid with shuffled vertex orders, whose nodes `place` maps from the unit square.

    If `closed`, its top is joined to its bottom. `place` gets and returns (cells, nodes, 2).
    """
    rng = np.random.default_rng(1)
    i, j = np.indices((nx + 1, ny + 1)).reshape(2, -1)
    moves = rng.uniform(-1, 1, (len(i), 2)) * distortion
    moves[i % nx == 0, 0] = moves[j % ny == 0, 1] = 0
    if closed:
        moves[j == ny] = moves[j == 0]
    points = (np.column_stack([i, j]) + moves) / [nx, ny]
    first = np.flatnonzero((i < nx) & (j < ny))
    rings = first[:, None] + [0, ny + 1, ny + 2, 1]
    if cell == "triangle":
        rings = np.vstack([rings[:, [0, 1, 2]], rings[:, [0, 2, 3]]])
    count = rings.shape[1]
    order = rng.choice([-1, 1], (len(rings), 1)) * np.arange(count)
    order = (order + rng.integers(count, size=(len(rings), 1))) % count
    cells = np.take_along_axis(rings, order, axis=1)[:, CELLS[cell].cycle]

    element = CoordinateElement(CELLS[cell], p, variant)
    reference = CoordinateElement(element.cell).tabulate(element.points)[0] @ points[cells]
    # An irrational factor keeps shared nodes away from the ties of the rounding.
    keys = np.rint(reference * 2**30 * 0.7390851).astype(np.int64)
    if closed:
        keys[reference[..., 1] > 1 - 1e-12, 1] = 0
    _, chosen, numbers = np.unique(
        keys.reshape(-1, 2), axis=0, return_index=True, return_inverse=True
    )
    x, cells = place(reference).reshape(-1, 2)[chosen], numbers.reshape(keys.shape[:2])
    lagrange = basix.ufl.element(
        "P", cell, p, basix.LagrangeVariant[variant], shape=(2,), dtype=dtype
    )
    keep = slice(None if comm.rank == 0 else 0)
    ghosts = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    return dolfinx.mesh.create_mesh(
        comm, cells[keep], ufl.Mesh(lagrange), x[keep].astype(dtype), ghosts
    )


def only_rims(element, reference, place):
    """Place the nodes of the edges at x = 0 and x = 1, and keep all other edges straight.

    Nodes inside cells stay where the vertices put them.
    """
    exact, count = place(reference), element.cell.num_vertices
    nodes = CoordinateElement(element.cell).tabulate(element.points)[0] @ exact[:, :count]
    for ends, inner in zip(element.cell.edges, element.edge_nodes, strict=True):
        on_rim = (abs(reference[:, list(ends), 0].sum(axis=1) - 1) > 1 - 1e-12)[:, None, None]
        nodes[:, inner] = np.where(on_rim, exact[:, inner], nodes[:, inner])
    return nodes


def ring(cell, p, n, around=8, everywhere=False, hole=0.4, **options):
    """The ring hole < r < 1, with n × (around n) cells."""

    def polar(x):
        radius, angle = hole + (1 - hole) * x[..., :1], 2 * np.pi * x[..., 1:]
        return radius * np.concatenate([np.cos(angle), np.sin(angle)], axis=-1)

    element = CoordinateElement(CELLS[cell], p, options.get("variant", "gll_warped"))
    place = polar if everywhere else lambda x: only_rims(element, x, polar)
    return grid(cell, p, n, round(around * n), place, closed=True, **options)


def of_degree(mesh, p):
    """The same straight cells, with geometry of degree p. The mesh's tags suit it too."""
    return with_bulges(mesh, np.zeros((len(edge_vertices(mesh)), p - 1, 2)))


def bend(mesh, size=0.1):
    """Move the nodes left of x = 0.6, which curves the edges there, inner ones included."""
    x, y = mesh.geometry.x[:, :2].T
    fade = size * np.maximum(1 - x / 0.6, 0) ** 2
    mesh.geometry.x[:, :2] += np.column_stack([fade * np.cos(5 * y + 3), fade * np.sin(4 * y + x)])
    return mesh


def rims(mesh):
    """The facets of a ring's hole, and those of its outside."""
    locate = dolfinx.mesh.locate_entities_boundary
    return [locate(mesh, 1, lambda x, r=r: np.isclose(np.hypot(*x[:2]), r)) for r in (HOLE, 1)]


def loaded_ring(r, support):
    """The deflection under a unit load, with a free hole, and its first two derivatives."""

    def terms(r):
        log, one = np.log(r), np.ones_like(r)
        return np.array(
            [
                [r**4 / 64, one, r**2, log, r**2 * log],
                [r**3 / 16, 0 * r, 2 * r, 1 / r, 2 * r * log + r],
                [3 * r**2 / 16, 0 * r, 2 * one, -1 / r**2, 2 * log + 3],
                [3 * r / 8, 0 * r, 0 * r, 2 / r**3, 2 / r],
            ]
        )

    _, slope, curvature, third = terms(np.array(HOLE))
    moment, shear = curvature + POISSON * slope / HOLE, third + curvature / HOLE - slope / HOLE**2
    value, slope, curvature, _ = terms(np.array(1.0))
    second = slope if support is bqe.clamped else curvature + POISSON * slope
    rows = np.array([value, second, moment, shear])
    amounts = np.append(1, np.linalg.solve(rows[:, 1:], -rows[:, 0]))
    return np.tensordot(amounts, terms(r)[:3], (0, 1))


def couette(x):
    """The flow in a ring whose inner wall turns."""
    spin = 1 / (x[0] ** 2 + x[1] ** 2) - 1
    return [-x[1] * spin, x[0] * spin]


def numbering(V):
    """Each cell's DoFs, and the signs that make them the cell's own."""
    (part,) = parts(V.mesh)
    return cell_dofs(V, part), dof_signs(family_of(V.ufl_element()), part, part.cells)


def derivatives(V, array, points, order):
    """A function at reference points, by NumPy: (cells, derivatives, points, components)."""
    (dofs, signs), geometry = numbering(V), parts(V.mesh)[0].geometry()
    amounts, x = (array[dofs] * signs).T[..., None], geometry.push_forward(points)
    return jets(family_of(V.ufl_element()), geometry, amounts, x, order)[:, :, :, 0]
