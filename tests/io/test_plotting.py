"""The colours, proportions and contents of pictures."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver
from numpy.testing import assert_allclose

import basix_quad_elements as bqe
from basix_quad_elements.io.plotting.colours import colour_scale
from meshes import grid, square, tagged
from problems import interpolant, scalar_space, vector_space

COMM = MPI.COMM_WORLD


@pytest.mark.parametrize(
    ("values", "limits", "expected"),
    [
        ([-1e-20, 3e-20], (None, None), ("RdBu_r", -3e-20, 3e-20, "neither")),
        ([-0.01, 3], (None, None), ("viridis", -0.01, 3, "neither")),
        ([-3, -1, np.nan, np.inf], (None, None), ("viridis", -3, -1, "neither")),
        ([-1, 3], (0, None), ("viridis", 0, 3, "min")),
        ([-1, 3], (-1, 2), ("viridis", -1, 2, "max")),
        ([-3, 3], (-2, 2), ("RdBu_r", -2, 2, "both")),
        ([1, 3], (10, None), ("viridis", 10, 11, "min")),
        ([1, 3], (None, -10), ("viridis", -11, -10, "max")),
        ([10, 10 + 1e-14], (None, None), ("viridis", 9, 11, "neither")),
        ([0, 0], (None, None), ("viridis", -1, 1, "neither")),
    ],
)
def test_signed_fields_are_centred_and_others_spanned(values, limits, expected):
    cmap, *rest = colour_scale(np.array(values, dtype=float), None, limits)
    assert (cmap.name, *rest) == expected


def colour_at(figure, point):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    x, y = figure.axes[0].transData.transform(point).astype(int)
    return np.asarray(canvas.buffer_rgba())[-1 - y, x, :3] / 255


@pytest.mark.parallel
def test_options_decide_the_colour_of_a_value():
    w = interpolant(scalar_space(square(1)), lambda x: 4 * x[0] - 1)
    centred, chosen = bqe.plot(w), bqe.plot(w, cmap="gray", limits=(0, 2))
    if COMM.rank == 0:
        assert_allclose(centred.axes[0].collections[0].get_clim(), (-3, 3))
        assert_allclose(colour_at(centred, (0.25, 0.4)), 0.97, atol=0.02)
        assert_allclose(colour_at(chosen, (0.625, 0.4)), 0.75, atol=0.02)
        assert chosen.axes[0].collections[0].colorbar.extend == "both"


@pytest.mark.parametrize(
    ("size", "aspect", "stretch", "note", "bar"),
    [
        ((100, 1), None, 20, "y, stretched 20×", "horizontal"),
        ((1e-6, 1e-4), None, 1 / 20, "x, stretched 20×", "vertical"),
        ((5, 1), None, 1, "", "horizontal"),
        ((100, 1), "equal", 1, "", "horizontal"),
        ((100, 1), "auto", "auto", "", "vertical"),
        ((100, 1), 50, 50, "", "vertical"),
    ],
)
def test_a_thin_domain_is_stretched_and_says_so(size, aspect, stretch, note, bar):
    mesh = square(12, distortion=0, move=lambda x: x * size)
    figure = bqe.plot(interpolant(vector_space(mesh), (1.0, 0.0)), aspect=aspect)
    ax = figure.axes[0]
    assert (ax.get_aspect(), ax.get_xlabel() + ax.get_ylabel()) == (stretch, note)
    assert_allclose([ax.get_xlim(), ax.get_ylim()], np.outer(size, [0, 1]), atol=1e-14)
    assert ax.collections[0].colorbar.orientation == bar
    (arrows,) = (c for c in ax.collections if isinstance(c, Quiver))
    assert aspect == "equal" or min(map(len, map(set, arrows.XY.T.round(12)))) >= 6


@pytest.mark.parallel
def test_a_mesh_is_drawn_with_its_true_cells(kind):
    data, ax = tagged(4, kind, hole=True), Figure().subfigures().subplots()
    figure = bqe.plot(data if kind == "mixed" else data.mesh, ax=ax, title="Mesh")
    if figure:
        *cells, boundary = ax.collections
        shapes = [(len(c.get_paths()), len(c.get_paths()[0]) - 1) for c in cells]
        assert shapes == [rows.shape for rows in grid(4, kind, hole=True)[1] if len(rows)]
        assert (len(boundary.get_paths()), ax.get_title(), ax.child_axes) == (24, "Mesh", [])
        assert colour_at(figure, (0.5, 0.5)).min() == 1 > colour_at(figure, (0.1, 0.04)).min()


def test_values_that_are_not_finite_leave_a_gap(folder):
    mesh = square(2, distortion=0)
    u = interpolant(vector_space(mesh), lambda x: x[:2])
    along_x = bqe.named_dofs(u.function_space, "x")
    u.x.array[along_x.indices[~along_x.coordinates.any(axis=1)]] = np.nan
    figure = bqe.plot(u, folder / "a.pdf")
    assert colour_at(figure, (0.2, 0.2)).min() == 1 > colour_at(figure, (0.7, 0.2)).min()


@pytest.mark.parallel
def test_bad_options_are_named_on_every_rank(folder):
    w = fem.Function(scalar_space(square(2)))
    for name, values in {
        "limits": [1, (1, 1), (2, 1), (0, np.inf), (0, 1, 2), "ab"],
        "aspect": [0, -1, np.nan, "wide", (1, 2)],
        "cmap": ["no such map"],
    }.items():
        for value in values:
            with pytest.raises(ValueError, match=name):
                bqe.plot(w, folder / "a.png", **{name: value})
    assert not list(folder.iterdir())
