"""The scalar element on a convex quadrilateral: section 2 of Zhou, Meng, Fan and Luo.

The symbols are the paper's. V1..V4 go round the cell, l1..l4 are its edges' equations, l13 and
l24 those of its diagonals, and its midlines m13 and m24 are the coordinates x and y.
"""

import sympy as sp
from sympy.polys.rings import PolyElement

from basix_quad_elements.shapes.cells import QUADRILATERAL
from basix_quad_elements.shapes.derivation.bubbles import add_bubble_correction
from basix_quad_elements.shapes.derivation.calculus import (
    RING,
    at,
    between,
    inverse,
    monomials,
    s1,
    s2,
    slope,
    x,
    y,
)
from basix_quad_elements.shapes.derivation.program import Program

l1 = (-s2 / (s1 - 1) * x + y + 1) / 2
l2 = (-x + s1 / (s2 + 1) * y + 1) / 2
l3 = (s2 / (s1 + 1) * x - y + 1) / 2
l4 = (x - s1 / (s2 - 1) * y + 1) / 2
phi1 = l1 * l3 * ((s2**2 - 1) * x * y - s1 * s2 * y**2 + s1 * x * y**2)
phi2 = l2 * l4 * ((s1**2 - 1) * x * y - s1 * s2 * x**2 + s2 * x**2 * y)

#: V1, V2, V4, V3: Basix's order.
VERTICES = [(i + i * j * s1, j + i * j * s2) for j in (-1, 1) for i in (-1, 1)]


def derive() -> Program:
    """Solve for the auxiliary Adini-like function as Lemma 2.3 does, then add the bubbles."""
    program = Program(QUADRILATERAL)
    # Each r vanishes at all vertices but one, so the values fix their coefficients.
    r = [l2 * l3, l3 * l4, l1 * l2, l4 * l1]
    gamma = [
        program.combine(f"gamma{v}", [(RING.one / at(r[v], VERTICES[v]), program.dofs[v][0])])
        for v in range(4)
    ]
    quadratic = list(zip(r, gamma, strict=True))

    def match_slopes(name: str, functions: list[PolyElement], edges: list[int]) -> list[sp.Symbol]:
        """Match the slopes along two opposite edges, with functions that vanish on the others."""
        rows, remainders = [], []
        for ends in (QUADRILATERAL.edges[e] for e in edges):
            tangent = between(VERTICES[ends[0]], VERTICES[ends[1]])
            for v in ends:
                wanted = list(zip(tangent, program.dofs[v][1:], strict=True))
                known = [(-at(slope(f, tangent), VERTICES[v]), c) for f, c in quadratic]
                remainders.append(program.combine(f"{name}_slope{v}", wanted + known))
                rows.append([at(slope(f, tangent), VERTICES[v]) for f in functions])
        return program.multiply(name, inverse(rows), remainders)

    # The paper's p1..p3 span l1 l3 P1, and its q1..q3 span l2 l4 P1.
    p = [l1 * l3 * m for m in monomials(1)]
    q = [l2 * l4 * m for m in monomials(1)]
    *alpha, alpha4 = match_slopes("alpha", [*p, phi1], edges=[1, 2])
    *beta, beta4 = match_slopes("beta", [*q, phi2], edges=[0, 3])
    cubic = program.expand("cubic", [*quadratic, *zip(p + q, alpha + beta, strict=True)], 3)
    auxiliary = [*zip(monomials(3), cubic, strict=True), (phi1, alpha4), (phi2, beta4)]

    # l13 l24 is a multiple of x² − y² plus a linear function.
    add_bubble_correction(
        program, VERTICES, auxiliary, l1 * l2 * l3 * l4, [*monomials(1), x**2 - y**2]
    )
    return program
