"""Ways to look at a parsed mesh file."""

import numpy as np

from mesh_samples import (
    BASIX_QUADS,
    POINTS,
)

LEFT, RIGHT = BASIX_QUADS


def assert_is_two_squares(mesh):
    assert mesh.points.dtype == np.float64
    assert mesh.points.tolist() == POINTS[:6].tolist()
    assert {name: rows.tolist() for name, rows in mesh.cells.items()} == {
        "quadrilateral": BASIX_QUADS
    }


def warns(mesh, words):
    return any(words in warning for warning in mesh.warnings)


def groups(mesh):
    """The members of each group, by (name, dim, tag)."""
    return {
        (g.name, g.dim, g.tag): [row for rows in g.members for row in rows.tolist()]
        for g in mesh.groups
    }


def middles(mesh, name, dim=1):
    """The middle of each member of the group with that name or tag."""
    (group,) = [g for g in mesh.groups if g.dim == dim and name in (g.name, g.tag)]
    found = np.vstack([mesh.points[rows].mean(axis=1) for rows in group.members])
    return sorted(map(tuple, found.round(6).tolist()))


def wall(x):
    return [(x, 0.25), (x, 0.75)]


def area(mesh):
    total = 0
    for rows in mesh.cells.values():
        x, y = mesh.points[rows[:, [0, 1, 3, 2]] if rows.shape[1] == 4 else rows].T
        total += abs((x * np.roll(y, -1, axis=0) - y * np.roll(x, -1, axis=0)).sum(0)).sum() / 2
    return total
