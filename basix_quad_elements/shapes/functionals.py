"""Degrees of freedom as functionals. Interpolation, conditions, names and signs all read these.

A functional sees a function through its *jet*: three numbers at each point, which are a value and
a vector. The vector is a scalar's gradient, or a velocity itself.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from basix_quad_elements.shapes.cells import turn_right


class Quantity(IntEnum):
    """What a functional measures. The first three are the columns of a jet."""

    VALUE = 0
    X = 1
    Y = 2
    NORMAL = 3
    TANGENTIAL = 4
    DIVERGENCE = 5


class Dof(NamedTuple):
    """One functional on a vertex, an edge or a cell.

    At a vertex it is the quantity there. On an edge or a cell it is the quantity's moment against
    a Legendre polynomial, or one of the cell's orthonormal ones: a mean for a `VALUE`, and else an
    integral.

    Attributes:
        name: What `bqe.named_dofs` calls it.
        quantity: What it measures.
        moment: The number of the polynomial.
    """

    name: str
    quantity: Quantity
    moment: int = 0

    @property
    def parity(self) -> int:
        """The factor that it gains when its edge is run backwards."""
        return (-1) ** (self.moment + (self.quantity != Quantity.VALUE))


def moments(name: str, quantity: Quantity, stop: int, start: int = 0) -> tuple[Dof, ...]:
    """Some moments of a quantity, called `name`, `name_1`, `name_2`, ..."""
    return tuple(Dof(f"{name}_{i}" if i else name, quantity, i) for i in range(start, stop))


def slots(dofs: Sequence[Dof], quantity: Quantity) -> list[int]:
    """Where the moments of a quantity stand in a list of functionals."""
    return [i for i, dof in enumerate(dofs) if dof.quantity == quantity]


class EdgeRule(NamedTuple):
    """Points from 0 to 1 along an edge.

    Attributes:
        points: Their positions.
        weights: For each Legendre polynomial, the weights that give a mean against it.
    """

    points: NDArray[np.float64]
    weights: NDArray[np.float64]


@cache
def gauss_rule(count: int) -> EdgeRule:
    """The rule of highest degree with so many points."""
    return _with_moments(*legendre.leggauss(count))


@cache
def lobatto_rule(count: int) -> EdgeRule:
    """The same among rules that include both ends."""
    last = legendre.Legendre.basis(count - 1)
    points = np.concatenate([[-1], np.sort(last.deriv().roots().real), [1]])
    points = (points - points[::-1]) / 2
    return _with_moments(points, 2 / (count * (count - 1) * last(points) ** 2))


def _with_moments(points: NDArray[np.float64], weights: NDArray[np.float64]) -> EdgeRule:
    return EdgeRule((points + 1) / 2, legendre.legvander(points, len(points) - 1).T * weights / 2)


def on_edges(
    dofs: Sequence[Dof], rule: EdgeRule, jets: NDArray[np.inexact], tangents: NDArray[np.floating]
) -> NDArray[np.inexact]:
    """Apply an edge's functionals, along a new last axis.

    Args:
        dofs: The functionals.
        rule: Where the function was sampled.
        jets: The samples, (..., points, 3).
        tangents: Each edge from its start to its end, (..., 2).
    """
    return on_curved_edges(dofs, rule, jets, tangents[..., None, :])


def on_curved_edges(
    dofs: Sequence[Dof], rule: EdgeRule, jets: NDArray[np.inexact], tangents: NDArray[np.floating]
) -> NDArray[np.inexact]:
    """Likewise with γ′(t) at each point, (..., points, 2). Means are over t, not over length."""
    quantities = {
        Quantity.VALUE: jets[..., 0],
        Quantity.NORMAL: (jets[..., 1:] * turn_right(tangents)).sum(axis=-1),
        Quantity.TANGENTIAL: (jets[..., 1:] * tangents).sum(axis=-1),
    }
    amounts = np.empty((*quantities[Quantity.NORMAL].shape[:-1], len(dofs)), dtype=jets.dtype)
    for i, dof in enumerate(dofs):
        amounts[..., i] = quantities[dof.quantity] @ rule.weights[dof.moment]
    return amounts


def rises_from_means(count: int) -> NDArray[np.float64]:
    """Integration by parts along an edge, as a matrix.

    It maps a function's two end values, followed by its first `count` Legendre means, to the first
    `count + 1` moments of its slope along the edge.
    """
    row, column = np.ogrid[: count + 1, :count]
    inner = -2.0 * (2 * column + 1) * ((column < row) & ((row - column) % 2 == 1))
    return np.hstack([-((-1.0) ** row), np.ones((count + 1, 1)), inner])
