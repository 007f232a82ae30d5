"""Write the meshes that the demos read: a rectangular plate with a circular hole.

Both have the physical curves left, right, bottom, top and hole, and the physical surface domain.
This script needs Gmsh's Python package; the demos do not.
"""

import argparse
import math
from pathlib import Path

import gmsh

WIDTH, HEIGHT = 2.0, 1.0
HOLE_X, HOLE_Y, HOLE_RADIUS = 0.7, 0.45, 0.2
HOLE_SEGMENTS = 32
CELL_SIZE = 0.074

# Values of Gmsh's options Mesh.Algorithm and Mesh.RecombinationAlgorithm.
FRONTAL, FRONTAL_FOR_QUADS = 6, 8
SIMPLE, BLOSSOM = 0, 1


def build_plate() -> None:
    """Define the plate and its physical groups in the current model."""
    geo = gmsh.model.geo
    corners = [
        geo.addPoint(x, y, 0, CELL_SIZE)
        for x, y in [(0, 0), (WIDTH, 0), (WIDTH, HEIGHT), (0, HEIGHT)]
    ]
    bottom, right, top, left = sides = [
        geo.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4)
    ]
    centre = geo.addPoint(HOLE_X, HOLE_Y, 0)
    rim = [
        geo.addPoint(HOLE_X + HOLE_RADIUS * math.cos(a), HOLE_Y + HOLE_RADIUS * math.sin(a), 0)
        for a in (i * math.pi / 2 for i in range(4))
    ]
    arcs = [geo.addCircleArc(rim[i], centre, rim[(i + 1) % 4]) for i in range(4)]
    for arc in arcs:
        geo.mesh.setTransfiniteCurve(arc, HOLE_SEGMENTS // 4 + 1)
    plate = geo.addPlaneSurface([geo.addCurveLoop(sides), geo.addCurveLoop(arcs)])
    geo.synchronize()

    curves = {"left": [left], "right": [right], "bottom": [bottom], "top": [top], "hole": arcs}
    for tag, (name, members) in enumerate(curves.items(), start=1):
        gmsh.model.addPhysicalGroup(1, members, tag, name)
    gmsh.model.addPhysicalGroup(2, [plate], 1, "domain")


def write_mesh(path: Path, algorithm: int, recombination: int) -> None:
    """Mesh the plate with triangles, pair them into quadrilaterals, and save the result.

    Args:
        path: The file to write, in ASCII format 4.1.
        algorithm: How to make the triangles.
        recombination: `BLOSSOM` pairs all the triangles; `SIMPLE` leaves some.
    """
    gmsh.initialize(readConfigFiles=False)
    try:
        options = {
            "General.Terminal": 0,
            "Mesh.Algorithm": algorithm,
            "Mesh.RecombineAll": 1,
            "Mesh.RecombinationAlgorithm": recombination,
            "Mesh.Smoothing": 10,
            "Mesh.MshFileVersion": 4.1,
        }
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        build_plate()
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def main() -> None:
    """Write both meshes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output",
        type=Path,
        default=Path(__file__).parent,
        help="the folder to write to (default: the folder of this script)",
    )
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)
    write_mesh(folder / "plate_with_hole.msh", FRONTAL, BLOSSOM)
    write_mesh(folder / "mixed_with_hole.msh", FRONTAL_FOR_QUADS, SIMPLE)
    print(f"wrote plate_with_hole.msh and mixed_with_hole.msh to {folder}")


if __name__ == "__main__":
    main()
