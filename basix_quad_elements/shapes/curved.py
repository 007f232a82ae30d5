"""The conditions that define the scalar element on a curved cell, at every degree.

docs/background/curved-cells.md states the construction, and `c/curved/scalar.h` is its C twin. An
edge has 2k − 1 *slope functionals*: k of ∇w · γ′, then k − 1 of ∇w · γ′^⊥. In each group those from
number k − 2 on are the ties of `least_norm.slope_functionals`, and the others are moments. The very
first is always the rise of w along the edge, which the vertices' values give: it is no equation.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.shapes import least_norm
from basix_quad_elements.shapes.cells import turn_right
from basix_quad_elements.shapes.functionals import lobatto_rule
from basix_quad_elements.shapes.geometry import CoordinateElement, CurvedFrames
from basix_quad_elements.shapes.polynomials import monomial_gradients, monomial_values

Array = NDArray[np.float64]


class SlopeRule(NamedTuple):
    """An edge's slope functionals, at points that make them exact for the element's functions.

    Attributes:
        points: From 0 to 1, both included.
        weights: (functionals, points).
        is_tie: Which functionals vanish on the scalar element.
    """

    points: Array
    weights: Array
    is_tie: NDArray[np.bool_]


@cache
def slope_rule(element: CoordinateElement, order: int) -> SlopeRule:
    """The rule for degree k on cells of some geometry."""
    # A slope has degree N p − 1 in t, and meets Legendre polynomials up to degree k − 1.
    rule = lobatto_rule((element.cell.scalar_degree(order) * element.degree + order) // 2 + 1)
    weights = least_norm.with_ties(rule.weights[:order], ends=(0, -1))
    numbers = np.append(np.arange(order), np.arange(order - 1))
    weights, is_tie = weights[numbers], numbers >= order - 2
    weights[0], is_tie[0] = rule.weights[0], False
    return SlopeRule(rule.points, weights, is_tie)


def slope_weights(order: int, frames: CurvedFrames) -> tuple[Array, Array]:
    """The slope functionals as weights of the gradient, all in intermediate coordinates.

    Returns:
        The points, (cells, edges, points, 2), and weights, (cells, edges, functionals, points, 2).
    """
    rule = slope_rule(frames.geometry.element, order)
    points, along = frames.edges(rule.points)
    matrix, inverse = (m.transpose(0, 2, 1)[:, None] for m in (frames.matrix, frames.inverse))
    directions = np.stack([along, turn_right(along @ matrix) @ inverse], axis=2)
    weights = rule.weights[..., None] * directions.repeat([order, order - 1], axis=2)
    # A tie acts on the gradient less its mean at the two ends, so that it vanishes on linear
    # functions. That changes nothing unless the geometry's degree exceeds k.
    on_constants = weights.sum(axis=3, keepdims=True) * rule.is_tie[:, None, None]
    weights[:, :, :, [0, -1]] -= on_constants / 2
    return points, weights


def response(order: int, frames: CurvedFrames) -> Array:
    """The maps from the vertices' jets, then the edges' equations, to coefficients.

    Returns:
        Shape (cells, monomials, equations).
    """
    degree, (points, weights) = frames.cell.scalar_degree(order), slope_weights(order, frames)
    moments = weights[:, :, 1:].swapaxes(3, 4) @ monomial_values(degree - 1, points)[:, :, None]
    gradients = monomial_gradients(degree, moments)
    slopes = gradients[..., 0, 0, :] + gradients[..., 1, 1, :]
    groups = least_norm.vertex_jets(degree, frames.corners), slopes
    rows = np.hstack([group.reshape(len(points), -1, slopes.shape[-1]) for group in groups])
    return least_norm.least_solutions(frames.cell, order, rows, rows[:, :0])
