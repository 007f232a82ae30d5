"""The reactions along some facets: looked up at points, and concentrated at corners."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from basix_quad_elements.conditions.constraints.replicated_tables import describe
from basix_quad_elements.parallel import add_at
from basix_quad_elements.reactions.attribution import FacetForces
from basix_quad_elements.reactions.facet_chains import Run, find_runs
from basix_quad_elements.reactions.line_densities import Density, Line
from basix_quad_elements.shapes.cells import turn_right
from basix_quad_elements.shapes.families import Family
from basix_quad_elements.shapes.functionals import Quantity

#: A point may be this share of a facet's length off it, as those of the true curve are.
_NEAR = 0.1


class EdgeReactions:
    """The arguments are those of `find_runs`. Nothing is worked out until it is asked for."""

    def __init__(
        self,
        family: Family,
        facets: FacetForces,
        chosen: NDArray[np.bool_],
        stops: NDArray[np.int64],
    ) -> None:
        self._family, self._arguments = family, (facets, chosen, stops)
        self._dtype = facets.at_ends.dtype
        self._densities: dict[tuple[int, Quantity], Density] = {}

    @cached_property
    def _runs(self) -> list[Run]:
        return find_runs(*self._arguments)

    @cached_property
    def _lines(self) -> list[Line]:
        return [Line(run, self._family) for run in self._runs]

    def _density(self, run: int, quantity: Quantity) -> Density:
        if (run, quantity) not in self._densities:
            self._densities[run, quantity] = self._lines[run].density(quantity)
        return self._densities[run, quantity]

    def corners(self) -> tuple[NDArray[np.float64], NDArray[np.inexact]]:
        """Where a plate's runs end, in order of x and then of y, and the forces there."""
        numbers = [i for i, run in enumerate(self._runs) if not run.is_closed]
        vertices = np.ravel([self._runs[i].vertices[[0, -1], [0, 1]] for i in numbers])
        points = np.reshape([self._runs[i].ends[[0, -1], [0, 1]] for i in numbers], (-1, 2))
        forces = np.ravel([self._density(i, Quantity.VALUE).at_ends for i in numbers])
        _, first, same = np.unique(vertices, return_index=True, return_inverse=True)
        order = np.lexsort(points[first].T[::-1])
        return points[first][order], add_at(len(first), same, forces)[order]

    def at(self, points: NDArray[np.float64], quantity: Quantity) -> NDArray[np.inexact]:
        """A density at some points: a number for the deflection's, and else a vector."""
        runs, facets, t = self._locate(points)
        shape = () if quantity == Quantity.VALUE else (2,)
        values = np.zeros((len(points), *shape), dtype=self._dtype)
        for run in np.unique(runs):
            rows = runs == run
            s, tangents = self._lines[run].place(facets[rows], t[rows])
            amounts = self._density(run, quantity).spline(s)
            directions = turn_right(tangents) if quantity == Quantity.NORMAL else tangents
            values[rows] = amounts[:, None] * directions if shape else amounts
        return values

    def _locate(self, points: NDArray[np.float64]) -> tuple[Any, Any, NDArray[np.float64]]:
        """Each point's run, its facet in that run, and how far along the facet it is."""
        ends = np.vstack([run.ends for run in self._runs])
        sides = ends[:, 1] - ends[:, 0]
        lengths = np.linalg.norm(sides, axis=1)
        near = KDTree(points).query_ball_point(ends.mean(axis=1), (0.5 + _NEAR) * lengths)
        facets = np.repeat(np.arange(len(ends)), list(map(len, near)))
        rows = np.concatenate(near).astype(np.intp)

        offsets = points[rows] - ends[facets, 0]
        t = ((offsets * sides[facets]).sum(axis=1) / lengths[facets] ** 2).clip(0, 1)
        gaps = np.linalg.norm(offsets - t[:, None] * sides[facets], axis=1)
        order = np.argsort(gaps, kind="stable")
        order = order[(gaps <= _NEAR * lengths[facets])[order]]
        found, best = np.unique(rows[order], return_index=True)
        if len(lost := np.delete(points, found, axis=0)):
            raise ValueError(f"the point {describe(lost[0])} is on none of the condition's facets")

        starts = np.cumsum([0] + [len(run.ends) for run in self._runs])
        facets, t = facets[order[best]], t[order[best]]
        runs = np.searchsorted(starts, facets, side="right") - 1
        return runs, facets - starts[runs], t
