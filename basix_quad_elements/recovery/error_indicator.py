"""The Zienkiewicz-Zhu estimate of each cell's error, for plates and flows."""

import numpy as np
import ufl
from dolfinx import fem

from basix_quad_elements.fem.evaluation.user_data import flattened
from basix_quad_elements.recovery.coefficients import Coefficient, Scalar
from basix_quad_elements.recovery.hessian import checked_family, curvatures
from basix_quad_elements.recovery.interfaces import Edges, Facets, Regions
from basix_quad_elements.recovery.patches import Nodes, Projection
from basix_quad_elements.recovery.quadrature import Rule, rules_for

#: Up to this order k the highest derivatives are compared with polynomials of degree k − 1, since
#: those of degree k follow the error too closely. Tuned on effectivity at re-entrant corners.
_LOW_ORDER = 3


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
    regions: Regions = None,
    walls: Facets = None,
    weights: tuple[Scalar, Scalar] = (1.0, 0.0),
) -> Indicator:
    """Estimate the error e of a deflection or a velocity in each cell.

    With `weights` (a, b), it estimates the root of ∫ a |∇²e|² + b |∇e|² for a deflection, and that
    of ∫ a |∇e|² + b |e|² for a velocity, by the difference between recovered and raw fields
    (Zienkiewicz-Zhu). Collective.

    Args:
        u: A function of the scalar or the vector element, such as `z.sub(0)`.
        regions: Cell tags, or a DG0 function, whose values differ across material interfaces.
        walls: Facets across which derivatives may jump, besides those where `u` is held at zero.
        weights: The problem's own two coefficients give its energy norm. Each is a number, a
            `Constant`, a function or a UFL expression. Their jumps count as borders of regions.

    Returns:
        A DG0 function, with the whole error as `.total` and, as a share of `u`, as `.relative`.

    Raises:
        TypeError: If `u` is no deflection or velocity, or another argument is of the wrong kind.
        ValueError: If a weight is negative, both are zero, or an argument belongs to another mesh.

    Example:
        >>> indicator = bqe.error_indicator(w)
        >>> 0 < indicator.relative < 0.02
        True
    """
    family = checked_family(u, "error_indicator")
    if not family.dofs[0]:
        raise TypeError("error_indicator takes a deflection or a velocity, not a pressure")
    mesh = u.function_space.mesh
    edges, rules = Edges(mesh), rules_for(mesh, family.order)
    coefficients = _checked_weights(weights, rules)
    cuts = edges.given(regions, walls) | edges.line_supports(u)
    for coefficient in coefficients:
        cuts |= edges.material_jumps(coefficient.logarithms())[0]
    projection = Projection(nodes := Nodes(mesh, cuts), rules)

    degree = family.order - (family.order <= _LOW_ORDER)
    highest = ufl.as_vector(flattened(ufl.grad(u))) if u.ufl_shape else curvatures(u)
    terms = highest, u if u.ufl_shape else ufl.grad(u)
    # For each part, the squared norms of the error and of the function in each cell.
    totals = [np.zeros((2, len(corners))) for corners in nodes.corners]
    for lower, (coefficient, field) in enumerate(zip(coefficients, terms, strict=True)):
        if coefficient.is_zero:
            continue
        raw = [rule.points.sample(field) for rule in rules]
        residuals = projection.residuals(projection(raw, degree + lower), raw)
        # A Hessian's three components stand for four.
        counts = np.array([1.0, 2.0, 1.0]) if len(field) == 3 else np.ones(len(field))
        for i, rule in enumerate(rules):
            squares = abs(np.array([residuals[i], raw[i]])) ** 2 @ counts
            totals[i] += (rule.weights * np.abs(coefficient.inside[i]) * squares).sum(axis=2)

    P = fem.functionspace(mesh, ("DG", 0))
    indicator = Indicator(P, name="error_indicator", dtype=u.dtype)
    for part, (errors, _) in zip(nodes.parts, totals, strict=True):
        indicator.x.array[P.dofmap.list[part.pieces[: part.num_owned], 0]] = errors[:, None] ** 0.5
    indicator.x.scatter_forward()
    error, size = np.sqrt(mesh.comm.allreduce(np.hstack(totals).sum(axis=1))).tolist()
    indicator.total, indicator.relative = error, error / size if size else 0.0
    return indicator


def _checked_weights(weights: tuple[Scalar, Scalar], rules: list[Rule]) -> list[Coefficient]:
    if not isinstance(weights, tuple | list) or len(weights) != 2:
        raise TypeError(f"weights takes a pair, such as (viscosity, drag); got {weights!r}")
    coefficients = [
        Coefficient(f"weights[{i}]", weight, rules, "not negative")
        for i, weight in enumerate(weights)
    ]
    if all(coefficient.is_zero for coefficient in coefficients):
        raise ValueError("the weights are both zero everywhere, so they measure no error")
    return coefficients
