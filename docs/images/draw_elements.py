"""Draw docs/images/elements.png: the DoFs, and shape functions on a general quadrilateral."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from basix_quad_elements import tabulate
from basix_quad_elements.shapes.cells import QUADRILATERAL, turn_right

vertices = np.array([[0, 0], [1.3, 0.1], [0.15, 0.8], [1.0, 1.1]])
figure = Figure(figsize=(11, 4.8), layout="constrained")
top, bottom = figure.subplots(2, 4)
for ax in (*top, *bottom):
    ax.fill(*vertices[list(QUADRILATERAL.cycle)].T, fill=False, zorder=3)
    ax.set(aspect="equal", xlim=(-0.2, 1.55), ylim=(-0.2, 1.3))
    ax.axis("off")


def lattice(n: int) -> np.ndarray:
    """An n × n grid of points in the cell."""
    s, t = np.meshgrid(*[np.linspace(0, 1, n)] * 2)
    return np.stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t], axis=-1) @ vertices


top[0].set_title("Scalar: value and gradient")
top[0].plot(*vertices.T, "ko", markersize=5)
top[0].plot(*vertices.T, "ko", markersize=15, fillstyle="none")
bottom[0].set_title("Vector: velocities and fluxes")
bottom[0].plot(*vertices.T, "ks")
for v, position in enumerate(vertices):
    for ax in (top[0], bottom[0]):
        ax.annotate(str(v), 0.8 * position + 0.2 * vertices.mean(axis=0), ha="center", va="center")
for a, b in QUADRILATERAL.edges:
    normal = turn_right(vertices[b] - vertices[a])
    middle = (vertices[a] + vertices[b]) / 2
    bottom[0].arrow(*middle, *(0.12 * normal / np.linalg.norm(normal)), width=0.012, color="C3")

fine, coarse = lattice(40), lattice(11).reshape(-1, 2)
scalars = tabulate("zienkiewicz", vertices, fine.reshape(-1, 2))[0, ..., 0].T.reshape(12, 40, 40)
for ax, dof, name in zip(top[1:], (0, 1, 2), ("value", "∂/∂x", "∂/∂y"), strict=True):
    ax.contourf(fine[..., 0], fine[..., 1], scalars[dof], 20)
    ax.set_title(f"{name} at vertex 0")
vectors = tabulate("brinkman", vertices, coarse)[0]
for ax, dof, name in zip(
    bottom[1:], (0, 1, 8), ("x at vertex 0", "y at vertex 0", "flux of edge 0"), strict=True
):
    ax.quiver(*coarse.T, *vectors[:, dof].T, color="C0", scale=9)
    ax.set_title(name)
figure.savefig(Path(__file__).with_name("elements.png"), dpi=90)
