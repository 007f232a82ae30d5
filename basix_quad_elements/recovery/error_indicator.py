"""Estimates of each cell's error, for plates and flows."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from basix_quad_elements.fem.sampling import flattened
from basix_quad_elements.recovery.coefficients import Material
from basix_quad_elements.recovery.hessian import checked_family, curvatures
from basix_quad_elements.recovery.interfaces import Edges, all_cuts
from basix_quad_elements.recovery.patches.nodes import Nodes
from basix_quad_elements.recovery.patches.projection import (
    Rule,
    misfits,
    project,
    rules_for,
    samples_of,
)

#: For each part, the squares of the error and of the field: (2, owned cells, points).
type Squares = list[NDArray[np.float64]]


class Indicator(fem.Function):
    """A DG0 function with each cell's error, and the whole error, which is the same on all ranks.

    Attributes:
        total: The root of the sum of the cells' squares.
        relative: That, divided by the same norm of the function itself; zero if that is zero.
    """

    total: float
    relative: float


def error_indicator(
    u: fem.Function,
    *,
    regions: Any = None,
    walls: ArrayLike | None = None,
    weights: tuple[Any, Any] = (1.0, 0.0),
) -> Indicator:
    """Estimate the error e of a deflection or a velocity in each cell. Collective.

    With `weights` (a, b), it estimates the root of ∫ a |∇²e|² + b |∇e|² for a deflection, and that
    of ∫ a |∇e|² + b |e|² for a velocity, by the difference between recovered and raw fields.

    Args:
        u: A function of the scalar or the vector element, such as `z.sub(0)`.
        regions: Cell tags, or a DG0 function, whose values differ where the material jumps.
        walls: Facets across which derivatives may jump, besides those where `u` is held at zero.
        weights: The problem's own two coefficients give its energy norm. Each is a number, a
            `Constant`, a function or a UFL expression. Their jumps count as borders of regions.

    Returns:
        A DG0 function, with the whole error as `.total` and, as a share of `u`, as `.relative`.
    """
    family = checked_family(u, "error_indicator")
    if not family.dofs[0]:
        raise TypeError("error_indicator takes a deflection or a velocity, not a pressure")
    mesh = u.function_space.mesh
    edges = Edges(mesh)
    rules = rules_for(edges.parts, family.order)
    materials = _weights(weights, rules)
    cuts = all_cuts(edges, u, regions, walls)
    for material in materials:
        cuts |= edges.joints(material.logarithms())[0]
    nodes = Nodes(mesh, cuts)

    totals = [np.zeros((2, len(corners))) for corners in nodes.corners]
    for lower, (material, field) in enumerate(zip(materials, _terms(u), strict=True)):
        if not material.is_zero:
            found = _squares(field, _degree(family.order) + lower, nodes, rules)
            for total, rule, a, squares in zip(totals, rules, material.inside, found, strict=True):
                total += (rule.weights * abs(a) * squares).sum(axis=2)

    P = fem.functionspace(mesh, ("DG", 0))
    indicator = Indicator(P, name="error_indicator", dtype=u.dtype)
    for part, (errors, _) in zip(nodes.parts, totals, strict=True):
        indicator.x.array[P.dofmap.list[part.pieces[: part.num_owned], 0]] = errors[:, None] ** 0.5
    indicator.x.scatter_forward()
    error, size = np.sqrt(mesh.comm.allreduce(np.hstack(totals).sum(axis=1))).tolist()
    indicator.total, indicator.relative = error, error / size if size else 0.0
    return indicator


def _weights(weights: Any, rules: list[Rule]) -> list[Material]:
    if not isinstance(weights, tuple | list) or len(weights) != 2:
        raise TypeError(f"weights takes a pair, such as (viscosity, drag); got {weights!r}")
    materials = [
        Material(f"weights[{i}]", weight, rules, "not negative", lambda values: values >= 0)
        for i, weight in enumerate(weights)
    ]
    if all(material.is_zero for material in materials):
        raise ValueError("the weights are both zero everywhere, so they measure no error")
    return materials


def _degree(order: int) -> int:
    """That of the polynomials which the highest derivatives are compared with."""
    # At low orders those of degree k follow the error too closely, most of all round a corner.
    return order - 1 if order <= 3 else order


def _terms(u: fem.Function) -> tuple[Any, Any]:
    """The highest derivatives and the next, as flat vectors."""
    if u.ufl_shape:
        return ufl.as_vector(flattened(ufl.grad(u))), u
    return curvatures(u), ufl.grad(u)


def _squares(field: Any, degree: int, nodes: Nodes, rules: list[Rule]) -> Squares:
    raw = samples_of(field, rules)
    smooth = project(nodes, rules, raw, degree)
    # A Hessian's three components stand for four.
    counts = np.array([1.0, 2.0, 1.0]) if len(field) == 3 else np.ones(len(field))
    pairs = zip(misfits(smooth, rules, raw), raw, strict=True)
    return [abs(np.array(pair)) ** 2 @ counts for pair in pairs]
