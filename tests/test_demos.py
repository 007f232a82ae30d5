"""Every demo runs under mpirun, and reaches its published answer."""

import re

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import boundary_layer
import cavity
import channel
import plate_modes
import porous
from meshes import grid, turned
from problems import order
from processes import ROOT, python

MIXED = ROOT / "demos/meshes/mixed_with_hole.msh"
SMALL = {
    "plate": [],
    "brinkman": [],
    "paper_tables": ["--max-n", 8],
    "plate_modes": ["--n", 8],
    "boundary_layer": ["--n", 4, 8],
    "channel": ["--n", 4, 8],
    "porous": ["--n", 8],
    "cavity": ["--n", 8, "--reynolds", 100],
}


def run(name, folder, *arguments, ranks=2, status=0):
    return python(ROOT / f"demos/{name}.py", *arguments, ranks=ranks, cwd=folder, status=status)


def figure(output, label):
    return float(re.search(rf"{label}.*: (\S+)", output)[1])


def test_no_demo_is_left_out():
    assert set(SMALL) == {path.stem for path in (ROOT / "demos").glob("*.py")}


@pytest.mark.parametrize("name", SMALL)
def test_a_demo_explains_itself_and_writes_its_results(name, tmp_path):
    assert "--output" in run(name, tmp_path, "--help", ranks=1)
    assert f"{name}.png" in run(name, tmp_path, *SMALL[name])
    assert (tmp_path / f"results/{name}.png").stat().st_size > 10_000
    assert name == "paper_tables" or meshio.read(tmp_path / f"results/{name}.vtu").point_data


@pytest.mark.parametrize(("name", "label"), [("plate", "deflection"), ("brinkman", "outlet")])
def test_a_mixed_mesh_gives_the_answer_of_the_quadrilateral_one(name, label, tmp_path):
    mixed, plain = (figure(run(name, tmp_path, *mesh), label) for mesh in (["--mesh", MIXED], []))
    assert mixed == pytest.approx(plain, rel=0.02)


def test_the_plate_demo_takes_material_loads_and_supports_by_name(tmp_path):
    points, (quads, _), edges = grid(32)
    lines = np.vstack(list(edges.values()))
    tags = [np.full(len(lines), 7), np.ones(len(quads), int)]
    mesh = meshio.Mesh(
        2 * turned(23)(points),
        [("line", lines), ("quad", quads)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"the rim": np.array([7, 1])},
    )
    meshio.write(tmp_path / "square.msh", mesh, "gmsh22", binary=False)
    options = [
        "--mesh",
        "square.msh",
        "--young",
        2e11,
        "--thickness",
        0.01,
        "--load",
        500,
        "--refine",
        1,
    ]
    output = run("plate", tmp_path, *options, "--simply-supported", "the rim")
    rigidity = 2e11 * 0.01**3 / (12 * (1 - 0.3**2))
    assert figure(output, "deflection") == pytest.approx(
        4.06235e-3 * 500 * 2**4 / rigidity, rel=2e-3
    )
    # Navier's series gives the moment at the centre.
    m, n = np.meshgrid(*[np.arange(1, 400, 2)] * 2)
    series = (
        16
        / np.pi**4
        * ((-1) ** ((m + n) // 2 - 1) * (m**2 + 0.3 * n**2) / (m * n * (m**2 + n**2) ** 2)).sum()
    )
    assert figure(output, "moment") == pytest.approx(series * 500 * 2**2, rel=5e-3)

    output = run("plate", tmp_path, *options, "--clamped", "edge", status=1)
    assert "no group named 'edge'; it has 'the rim'" in output
    assert "Traceback" not in output
    assert figure(run("brinkman", tmp_path, "--mesh", "square.msh"), "divergence") < 1e-12


def test_eigenvalues_converge_to_the_published_ones_at_second_order():
    errors = [abs(plate_modes.solve(n)[0] / plate_modes.PUBLISHED - 1) for n in (32, 64)]
    assert errors[-1].max() < 5e-3
    assert_allclose(order(errors), 2, atol=0.15)


def test_boundary_layers_converge_at_half_order_uniformly():
    sizes = (8, 16, 32)
    errors = np.array(
        [[boundary_layer.solve(n, e)[0] for n in sizes] for e in boundary_layer.EPSILONS]
    )
    assert (errors * np.sqrt(sizes)[:, None] < 0.7).all()
    assert_allclose(order(errors[-1]), 0.5, atol=0.12)


@pytest.mark.parametrize("viscosity", [1.0, 0.01])
def test_the_channel_converges_at_the_papers_rates(viscosity):
    assert_allclose(
        order([channel.solve(n, viscosity, 1.0)[0] for n in (32, 64)]), [1, 2, 1], atol=0.15
    )


def test_every_cell_balances_its_mass_unlike_taylor_hoods():
    assert porous.solve(24, taylor_hood=False)[0] < 1e-12
    assert porous.solve(24, taylor_hood=True)[0] > 1e-3


def test_the_cavity_matches_botella_and_peyret():
    assert cavity.extrema(cavity.solve(32, 1000).sub(0)) == pytest.approx(
        cavity.PUBLISHED, rel=0.02
    )
