"""The vector element's polynomials. `c/brinkman.h` does the same inside kernels.

A velocity is curl w + ρ × (the offset from the cell's centre). Its divergence gives ρ, and what is
left of its DoFs gives w. Arrays of DoFs and of coefficients end in the axes (cells, functions).
"""

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.shapes.cells import Frames, cross, signed_areas, turn_right
from basix_quad_elements.shapes.curved import slope_weights
from basix_quad_elements.shapes.functionals import gauss_rule
from basix_quad_elements.shapes.geometry import CurvedFrames
from basix_quad_elements.shapes.orthonormal import combination
from basix_quad_elements.shapes.polynomials import (
    differentiate,
    evaluate,
    exponents,
    monomial_values,
)
from basix_quad_elements.shapes.scalar import from_slopes, padded

Array = NDArray[np.inexact]


def polynomials(
    order: int, frames: Frames, velocities: Array, edges: Array, sources: Array
) -> list[Array]:
    """The two components of the functions with given DoFs at vertices, on edges and inside."""
    cell, count = frames.cell, max(order - 2, 1)
    rate = _rate(order, frames, edges[:, 0], sources)
    # The flux of curl w is the slope of w along the edge, and its circulation minus that across.
    along, across = edges[:, :count], -edges[:, count:]
    if isinstance(frames, CurvedFrames):
        # Here ρ × offset does not meet the ties by itself, so the curl makes up for it.
        slopes = _radial_slopes(order, frames, rate)
        along = padded(along, order) - slopes[:, :order]
        across = padded(across, order - 1) - slopes[:, order:]
    else:
        normal, tangential = _radial_moments(order, frames, rate)
        along, across = along - normal[:, :count], across + tangential[:, : order - 2]

    w = np.zeros_like(along[:, 0])
    for a, b in zip(cell.cycle, cell.cycle[1:], strict=False):
        e = cell.edges.index((min(a, b), max(a, b)))
        w[b] = w[a] + cell.edge_sense[e] * along[e, 0]
    radial = frames.offsets[..., None] * evaluate(rate, frames.corners)[:, :, None]
    u_x, u_y = velocities.swapaxes(0, 1) - radial.transpose(2, 1, 0, 3)
    stream = from_slopes(order, frames, np.stack([w, -u_y, u_x], axis=1), along, across)

    velocity = [
        differentiate(stream, frames.inverse[:, :, 1]),
        differentiate(stream, -frames.inverse[:, :, 0]),
    ]
    for m, (i, j) in enumerate(exponents(order - 2)):
        for k, component in enumerate(velocity):
            component[m + i + j + 1] += (i + 1) * frames.matrix[:, k, :1] * rate[m]
            component[m + i + j + 2] += (j + 1) * frames.matrix[:, k, 1:] * rate[m]
    return velocity


def _rate(order: int, frames: Frames, fluxes: Array, sources: Array) -> Array:
    """The coefficients of ρ. A term of degree n in it has n + 2 times itself as its divergence."""
    area = signed_areas(frames.cell, frames.offsets)[:, None]
    if isinstance(frames, CurvedFrames):
        area = frames.geometry.signed_areas[:, None]
    mean = np.tensordot(frames.cell.edge_sense, fluxes, 1) / area
    divergence = combination(frames, order - 2, np.vstack([mean[None], sources / abs(area)]))
    return divergence / (np.sum(exponents(order - 2), axis=1) + 2)[:, None, None]


def _radial_moments(order: int, frames: Frames, rate: Array) -> tuple[Array, Array]:
    """The normal and the tangential moments of ρ × offset, each (edges, moments, ...)."""
    rule, normal, tangential = gauss_rule(order - 1), [], []
    for a, b in frames.cell.edges:
        start, end = frames.corners[:, a, None], frames.corners[:, b, None]
        values = evaluate(rate, start + rule.points[:, None] * (end - start))
        tangent = (frames.offsets[:, b] - frames.offsets[:, a])[:, None]
        offsets = frames.offsets[:, a, None] + rule.points[:, None] * tangent
        normal.append(rule.weights @ (cross(offsets, tangent)[..., None] * values))
        tangential.append(rule.weights @ ((offsets * tangent).sum(axis=2)[..., None] * values))
    return np.swapaxes(normal, 1, 2), np.swapaxes(tangential, 1, 2)


def _radial_slopes(order: int, frames: CurvedFrames, rate: Array) -> Array:
    """The slope functionals of ρ × offset, turned as a curl into a gradient: (edges, ·, ...)."""
    points, weights = slope_weights(order, frames)
    turned = -turn_right(points) * np.linalg.det(frames.matrix)[:, None, None, None]
    of_monomials = (weights * turned[:, :, None]).sum(axis=4) @ monomial_values(order - 2, points)
    return (of_monomials @ rate.swapaxes(0, 1)[:, None]).transpose(1, 2, 0, 3)
