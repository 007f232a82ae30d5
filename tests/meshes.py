"""Small meshes of the unit square that hide nothing: distorted, renumbered and partly clockwise."""

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData

from basix_quad_elements.mesh.building import build_mesh
from basix_quad_elements.mesh.tags import distribute_tags

KINDS = ["quadrilateral", "triangle", "mixed"]
LEFT, RIGHT, BOTTOM, TOP, HOLE = range(1, 6)


def grid(n, kind="quadrilateral", distortion=0.2, hole=False):
    """Points, cells as cycles, and tagged boundary edges. The hole is the middle half."""
    index = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    lattice = np.stack(np.meshgrid(np.arange(n + 1.0), np.arange(n + 1.0)), axis=-1)
    offsets = np.random.default_rng(n).uniform(-distortion, distortion, lattice.shape)
    a, b = n // 4, n - n // 4
    lines = {LEFT: index[:, 0], RIGHT: index[:, -1], BOTTOM: index[0], TOP: index[-1]}
    edges = {tag: np.column_stack([line[:-1], line[1:]]) for tag, line in lines.items()}
    quads = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], axis=-1)
    keep = np.ones((n, n), dtype=bool)
    if hole:
        keep[a:b, a:b] = False
        inner = index[a : b + 1, a : b + 1]
        rim = [inner[0], inner[-1], inner[:, 0], inner[:, -1]]
        edges[HOLE] = np.vstack([np.column_stack([line[:-1], line[1:]]) for line in rim])
    offsets.reshape(-1, 2)[np.vstack(list(edges.values()))] = 0
    quads = quads[keep]
    share = {"quadrilateral": 0, "triangle": 1, "mixed": 0.3}[kind]
    cut = np.random.default_rng(1).permutation(len(quads)) < share * len(quads)
    triangles = quads[cut][:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
    return (lattice + offsets).reshape(-1, 2) / n, [quads[~cut], triangles], edges


def from_cycles(points, cycles, edges, seed=1, comm=MPI.COMM_WORLD):
    """Build a mesh. A seed renumbers points and cells, and rotates and reflects cells."""
    random = np.random.default_rng(seed)
    numbers = random.permutation(len(points)) if seed else np.arange(len(points))
    cells, regions = {}, []
    for rows in filter(len, cycles):
        width = rows.shape[1]
        if seed:
            steps = random.choice([-1, 1], (len(rows), 1)) * np.arange(width)
            order = (random.integers(width, size=(len(rows), 1)) + steps) % width
            rows = random.permutation(np.take_along_axis(rows, order, axis=1))
        rows = rows[:, [0, 1, 3, 2]] if width == 4 else rows
        rows = rows if comm.rank == 0 else rows[:0]
        cells["quadrilateral" if width == 4 else "triangle"] = numbers[rows]
        right = points[rows].mean(axis=1)[:, 0] > points[:, 0].mean()
        regions.append((numbers[rows], np.int32(1) + right))
    mine = points[np.argsort(numbers)][: len(points) * (comm.rank == 0)]
    mesh = build_mesh(comm, mine, cells)
    sides = [(numbers[rows], np.full(len(rows), tag)) for tag, rows in edges.items()]
    facet_tags = distribute_tags(mesh, 1, sides if comm.rank == 0 else [], "facet_tags")
    cell_tags = distribute_tags(mesh, 2, regions, "cell_tags")
    return MeshData(mesh, cell_tags, facet_tags, None, None, {})


def tagged(
    n=4, kind="quadrilateral", *, seed=1, comm=MPI.COMM_WORLD, move=None, dtype=float, **options
):
    points, cycles, edges = grid(n, kind, **options)
    points = move(points) if move else points
    return from_cycles(points.astype(dtype), cycles, edges, seed, comm)


def square(*args, **options):
    return tagged(*args, **options).mesh


def turned(degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return lambda x: np.asarray(x) @ np.array([[c, s], [-s, c]])


def disc(n, kind="quadrilateral", **options):
    """The unit disc, as a square core and four curved blocks with n × n cells each."""
    points, cycles, _ = grid(n, kind, distortion=0.1)
    s, t = (2 * points - 1).T
    core = 0.4 * np.column_stack([s, t])
    rim = np.column_stack([np.cos(np.pi * t / 4), np.sin(np.pi * t / 4)])
    side = np.column_stack([0.4 + 0 * t, 0.4 * t])
    block = side + (s[:, None] + 1) / 2 * (rim - side)
    everything = np.vstack([core, *(turned(90 * i)(block) for i in range(4))])
    _, first, same = np.unique(
        everything.round(9) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    joined = [same.ravel()[np.vstack([c + i * len(points) for i in range(5)])] for c in cycles]
    return from_cycles(everything[first], joined, {}, **options).mesh


def physical(mesh, points):
    vertices = mesh.geometry.x[mesh.geometry.dofmaps[0], :2]
    geometry = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    return vertices, geometry.tabulate(0, points)[0, ..., 0] @ vertices


def boundary(mesh):
    mesh.topology.create_connectivity(1, 2)
    return dolfinx.mesh.exterior_facet_indices(mesh.topology)


def facets(data, *tags):
    return np.concatenate([data.facet_tags.find(tag) for tag in tags])
