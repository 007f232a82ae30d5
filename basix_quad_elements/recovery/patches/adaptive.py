"""The gradient of a field whose error is as large as its change across one cell.

The raw moments are like that at the lowest degree, so no fit on a few cells converges.
Here each node tries ever wider windows, and trusts each by how well a polynomial fits in it. Wide
windows win where the field is smooth, and narrow ones near a column, a load or a corner.
"""

from typing import Any

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_quad_elements import linalg
from basix_quad_elements.recovery.patches.least_squares import powers, rounded
from basix_quad_elements.recovery.patches.partition_of_unity import Blend
from basix_quad_elements.recovery.patches.projection import Rule, Samples, hat_integrals, misfits
from basix_quad_elements.recovery.patches.rings import Batch, batches, first_ring, rows_of

#: The columns of the table that `_means` makes.
_POSITION, _LEVER, _AREA, _MEANS = slice(2), slice(2, 4), 4, slice(5, None)
#: Weights fall to `_FAINTEST` at this squared distance, in a window where its mean is 2.
_REACH, _FAINTEST = 6.0, 1e-3
#: A fit is not trusted if it amplifies noise more than this, as it does on too few rows of nodes.
_MOST_GAIN = 1e4
#: Nor is it if less than this share of its data is left over to judge it by.
_LEAST_SPARE = 0.2
#: A misfit past this share of the change across the window, plus this share of the field, is no
#: noise. It comes from a singularity, which wider windows would only hide.
_OF_CHANGE, _OF_FIELD = 0.1, 0.01
#: Keeps the fits on too few rows solvable.
_RIDGE = 1e-12
#: What makes the misfit of the raw field comparable with those of its means.
_RAW_DOUBT, _RAW_DOUBT_ON_RIM = 0.4, 0.8
#: Ripples along a polygon are smooth within a cell, so the raw field's misfit hardly shows them.
_RIPPLE_DOUBT = 1e3
#: A window's share in the result falls with this power of its doubt.
_SHARPNESS = 4
#: A window is widened further unless it has twice the doubt of the narrower ones.
_HOPELESS = np.log(2)


class _Choice:
    """The owned nodes' gradients, as a mean over windows that favours those in least doubt."""

    def __init__(self, gradients: NDArray[Any], doubts: NDArray[np.float64]) -> None:
        self.gradients, self._doubts = gradients, doubts + np.finfo(float).tiny

    def consider(
        self, nodes: NDArray[np.intp], gradients: NDArray[Any], doubts: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Take in a window for some nodes. Gives the logarithm of its doubt over the last."""
        before, doubts = self._doubts[nodes], doubts + np.finfo(float).tiny
        least = np.minimum(before, doubts)
        old, new = (least / before) ** _SHARPNESS, (least / doubts) ** _SHARPNESS
        self.gradients[nodes] += (new / (old + new))[:, None] * (gradients - self.gradients[nodes])
        self._doubts[nodes] = least / (old + new) ** (1 / _SHARPNESS)
        return np.log(doubts) - np.log(before)


def nodal_gradients(
    smooth: Blend, rules: list[Rule], samples: Samples, rippled: NDArray[np.bool_], everywhere: bool
) -> NDArray[Any]:
    """Each component's derivatives along x and y at the owned nodes. Collective.

    Args:
        smooth: The field's projection, which serves as the narrowest window.
        rules: Where the field was sampled.
        samples: The field.
        rippled: The owned nodes where the projection is a last resort.
        everywhere: Whether the other nodes try windows too.
    """
    nodes = smooth.charts.nodes
    data, noise = _means(smooth, rules, samples)
    on_rim, widths = nodes.on_rim[: nodes.num_owned], data[:, _AREA].real ** 0.5
    doubts = np.where(on_rim, _RAW_DOUBT_ON_RIM, _RAW_DOUBT) * noise / widths
    doubts[rippled] *= _RIPPLE_DOUBT
    choice = _Choice(smooth.derivatives().at_nodes(), doubts)

    def attempt(ring: PETSc.Mat, chosen: NDArray[np.bool_], degree: int) -> NDArray[np.float64]:
        losses = np.full(len(chosen), np.inf)
        for batch in batches(ring, data, chosen):
            fit = _fit(batch, data[batch.centres].T, degree)
            losses[batch.centres] = choice.consider(batch.centres, *fit)
        return losses

    wanted, one = rippled | everywhere, first_ring(nodes)
    two = one.matMult(one)
    four = two.matMult(two)
    growing = attempt(four, np.isfinite(attempt(two, wanted, 2)), 3) < _HOPELESS
    # One-sided windows are far noisier, and there are few enough of them to go on widening.
    growing &= linalg.times(two, on_rim).real > 0
    eight = rows_of(four, growing).matMult(four)
    growing = attempt(eight, growing, 3) < _HOPELESS
    attempt(rows_of(eight, growing).matMult(four).matMult(four), growing, 3)
    return choice.gradients


def _means(
    smooth: Blend, rules: list[Rule], samples: Samples
) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """Means under the hat functions, in which most of the noise cancels.

    Returns:
        For each owned node: its position, its hat's centroid relative to that, its hat's integral,
        and the field's means. Then the root mean square of the noise.
    """
    nodes = smooth.charts.nodes
    columns = []
    for values, misfit in zip(samples, misfits(smooth, rules, samples), strict=True):
        squares = (abs(misfit) ** 2).sum(axis=2, keepdims=True)
        columns.append(np.concatenate([np.ones_like(squares), squares, values], axis=2))
    totals = hat_integrals(nodes, rules, columns)
    areas, squares, sums = np.split(totals, [1, 2], axis=1)

    levers = np.zeros_like(nodes.x)
    for rule, corners in zip(rules, nodes.corners, strict=True):
        x = nodes.x[corners]
        mass = (rule.weights[:, None] * rule.hats) @ rule.hats.T
        np.add.at(levers, corners, np.einsum("cij,cijk->cik", mass, x[:, None] - x[:, :, None]))
    data = np.hstack([nodes.x[: nodes.num_owned], nodes.total(levers) / areas, areas, sums / areas])
    return data, np.sqrt((squares / areas).real[:, 0])


def _weighted_points(
    batch: Batch, centres: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """The maps that make windows round, the hats' centroids under them, and those hats' weights."""
    changes = batch.changes.real
    offsets = changes[_POSITION] + changes[_LEVER] + centres[_LEVER, None]
    maps, points = rounded(offsets * batch.present, batch.present)
    closeness = np.maximum((1 - (points**2).sum(axis=0) / _REACH).clip(0) ** 2, _FAINTEST)
    weights = (changes[_AREA] + centres[_AREA]) * closeness * batch.present
    return maps, points, (weights / weights.sum(axis=0)).T


def _fit(
    batch: Batch, centres: NDArray[Any], degree: int
) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """The gradients of polynomials fitted to the means, and their doubts: misfit over width."""
    maps, points, weights = _weighted_points(batch, centres.real)
    table, means = powers(degree, points).transpose(2, 0, 1).copy(), batch.changes[_MEANS].T
    weighted = table * weights[:, None]
    inverse = np.linalg.inv(weighted @ table.swapaxes(1, 2) + _RIDGE * np.eye(table.shape[1]))
    coefficients = inverse @ (weighted @ means)
    slopes = coefficients[:, 1:3]
    gradients = np.einsum("ijp,pic->pcj", maps, slopes).reshape(len(table), -1)

    spare = 1 - table.shape[1] / batch.present.sum(axis=0)
    trusted = (spare > _LEAST_SPARE) & (inverse[:, 1, 1] + inverse[:, 2, 2] < _MOST_GAIN)
    squares = np.einsum("pm,pmc->p", weights, abs(table.swapaxes(1, 2) @ coefficients - means) ** 2)
    misfit = np.sqrt(squares / np.where(trusted, spare, 1))
    noise = _OF_CHANGE * norm(slopes, axis=(1, 2)) + _OF_FIELD * norm(centres[_MEANS], axis=0)
    doubts = np.where(trusted & (misfit < noise), misfit * np.sqrt(maps[0, 0] * maps[1, 1]), np.inf)
    if degree > 1 and not trusted.all():
        narrow = Batch._make(array[..., ~trusted] for array in batch)
        gradients[~trusted], doubts[~trusted] = _fit(narrow, centres[:, ~trusted], degree - 1)
    return gradients, doubts
