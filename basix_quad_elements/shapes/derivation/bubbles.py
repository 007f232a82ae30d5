"""Normal aggregation: bubbles make each edge's mean normal derivative that of its two ends."""

from collections.abc import Sequence

import sympy as sp
from sympy.polys.rings import PolyElement

from basix_quad_elements.shapes.derivation.calculus import (
    RING,
    Vector,
    at,
    between,
    edge_mean,
    slope,
)
from basix_quad_elements.shapes.derivation.program import Combination, Program

#: The metric K Kᵀ, where K maps physical offsets to intermediate ones.
METRIC = sp.Matrix(2, 2, sp.symbols("g11 g12 g12 g22"))


def add_bubble_correction(
    program: Program,
    vertices: Sequence[Vector],
    auxiliary: Combination,
    bubble: PolyElement,
    multipliers: Sequence[PolyElement],
) -> None:
    """Finish a program by correcting the auxiliary function with bubbles.

    Args:
        program: The program that computes the auxiliary function.
        vertices: The intermediate cell's vertices, in Basix's order.
        auxiliary: The auxiliary function, as a combination of polynomials.
        bubble: The product of the edges' equations.
        multipliers: The polynomials, one for each edge, that the bubble is multiplied by.
    """
    defects, response = [], []
    for e, (a, b) in enumerate(program.cell.edges):
        start, end = vertices[a], vertices[b]
        tangent = sp.Matrix([t.as_expr() for t in between(start, end)])
        # The physical normal is parallel to `across + lean * tangent`. Only `lean` depends on the
        # affine map, and the tangential part of the defect follows from the DoFs alone.
        k = 0 if tangent[0].subs(dict.fromkeys(tangent.free_symbols, 0)) else 1
        across = (RING(k), RING(1 - k))
        conormal = sp.Matrix([-tangent[1], tangent[0]])
        normal = METRIC * conormal
        lean = program.factor(
            f"lean{e}", normal[k] * conormal[1 - k] / (tangent[k] * conormal.dot(normal))
        )
        (wa, *gradient_a), (wb, *gradient_b) = program.dofs[a], program.dofs[b]
        slopes = [
            *zip(tangent / 2, gradient_a, strict=True),
            *zip(tangent / 2, gradient_b, strict=True),
        ]
        along = program.combine(f"along{e}", [(RING.one, wa), (-RING.one, wb), *slopes])
        terms = [(_trapezoid_error(slope(p, across), start, end), c) for p, c in auxiliary]
        defects.append(program.combine(f"defect{e}", [(lean, along), *terms]))
        response.append([edge_mean(slope(bubble * m, across), start, end) for m in multipliers])

    amounts = _solve(program, response, defects)
    correction = [(bubble * m, amount) for m, amount in zip(multipliers, amounts, strict=True)]
    program.coefficients = program.expand("c", auxiliary + correction, program.cell.degree)


def _trapezoid_error(function: PolyElement, start: Vector, end: Vector) -> PolyElement:
    return (at(function, start) + at(function, end)) / 2 - edge_mean(function, start, end)


def _solve(
    program: Program, rows: list[list[PolyElement]], rhs: list[sp.Symbol]
) -> list[sp.Symbol]:
    """Cramer's rule on named entries, which is far shorter than the inverse in closed form."""
    matrix = sp.Matrix(len(rows), len(rows), lambda i, j: program.factor(f"B{i}{j}", rows[i][j]))
    adjugate = matrix.adjugate()
    named = sp.Matrix(*matrix.shape, lambda i, j: program.factor(f"adj{i}{j}", adjugate[i, j]))
    reciprocal = program.factor("rdet", 1 / matrix[0, :].dot(named[:, 0]))
    return program.multiply("bubble", named * reciprocal, rhs)
