"""How the checkpoints here were made, on two ranks. Keep them: a later format gets one more.

The mesh is an octagon in the unit circle, with one cell refined onto that circle. Each field is a
polynomial that its space contains, so that its values are known everywhere. For format 2 the
cells are cubic. Run it as `make_checkpoint.py path format`.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem

import basix_quad_elements as bqe

#: Gmsh's type, the group and the nodes. Node 9 is the centre, and some cells go clockwise.
ELEMENTS = [
    (15, 6, [9]),
    *((1, 1, [i + 1, (i + 1) % 8 + 1]) for i in range(8)),
    (1, 3, [1, 2]),
    (1, 4, [9, 5]),
    (3, 1, [9, 3, 2, 1]),
    (3, 2, [4, 3, 9, 5]),
    (3, 2, [7, 9, 5, 6]),
    (2, 2, [8, 9, 7]),
    (2, 2, [1, 8, 9]),
]
NAMES = [
    (0, 6, "hub"),
    (1, 1, "rim"),
    (1, 3, "Tür"),
    (2, 1, "Tür"),
    (1, 4, "spoke"),
    (2, 2, "rest"),
]


def polynomial(degree, components=1, factor=1.0):
    def values(x):
        rows = [
            (0.3 + (0.5 + 0.1 * i) * x[0] - 0.4 * x[1]) ** degree
            + (0.1 * i + 0.2 * x[0] + 0.6 * x[1]) ** degree
            for i in range(components)
        ]
        return factor * np.array(rows)

    return values


def fields():
    """By name: the element, and the function that it holds."""
    cell, lagrange = "triangle", basix.ufl.element
    found = {}
    for k in range(2, 6):
        flow = [bqe.brinkman_element(cell, degree=k - 1), bqe.pressure_element(cell, degree=k - 2)]
        found[f"plate/w.{k}"] = bqe.zienkiewicz_element(cell, degree=k), polynomial(k)
        found[f"flow {k - 1}"] = (
            basix.ufl.mixed_element(flow),
            lambda x, k=k: np.vstack([polynomial(k - 1, 2)(x), polynomial(k - 2)(x)]),
        )
    copies = basix.ufl.blocked_element(bqe.zienkiewicz_element(cell, degree=3), (2,))
    return found | {
        "ψ": (copies, polynomial(3, 2, 1 - 2j)),
        "σ": (
            lagrange("P", cell, 1, shape=(2, 2), symmetry=True),
            lambda x: polynomial(1, 3)(x)[[0, 1, 1, 2]],
        ),
        "cubic": (lagrange("P", cell, 3), polynomial(3)),
    }


def curved_fields():
    """Likewise for format 2. Their spaces contain these on any curved cell."""
    flow = [bqe.brinkman_element("triangle", degree=2), bqe.pressure_element("triangle", degree=1)]
    return {
        "w.2": (bqe.zienkiewicz_element("triangle"), polynomial(1)),
        "w.5": (bqe.zienkiewicz_element("triangle", degree=5), polynomial(1)),
        "flow": (
            basix.ufl.mixed_element(flow),
            lambda x: np.vstack([polynomial(0, 2, 0.4)(x) * [[1], [-2]], polynomial(1)(x)]),
        ),
        "cubic": (basix.ufl.element("P", "triangle", 3), polynomial(1)),
    }


def octagon():
    turns = np.arange(8) * np.pi / 4
    nodes = [*zip(np.cos(turns), np.sin(turns), strict=True), (0, 0)]
    sections = {
        "PhysicalNames": [f'{dim} {tag} "{name}"' for dim, tag, name in NAMES],
        "Nodes": [f"{i} {x} {y} 0" for i, (x, y) in enumerate(nodes, 1)],
        "Elements": [
            f"{i} {kind} 2 {tag} {tag} {' '.join(map(str, row))}"
            for i, (kind, tag, row) in enumerate(ELEMENTS, 1)
        ],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    with TemporaryDirectory() as folder:
        Path(folder, "octagon.msh").write_text("\n".join(lines) + "\n", "utf-8")
        data = bqe.read_mesh(Path(folder, "octagon.msh"), MPI.COMM_WORLD)
    return bqe.refine(data, cells=bqe.group(data, "Tür", dim=2), curved=True, corner_angle=60)


if __name__ == "__main__":
    is_curved, functions = sys.argv[2] == "2", {}
    mesh = (bqe.curve(octagon(), 3) if is_curved else octagon()).mesh
    for name, (element, values) in (curved_fields() if is_curved else fields()).items():
        dtype = values(np.zeros((3, 1))).dtype
        functions[name] = fem.Function(fem.functionspace(mesh, element), dtype=dtype)
        bqe.interpolate(functions[name], values)
    bqe.write_checkpoint(sys.argv[1], functions, 0.25)
