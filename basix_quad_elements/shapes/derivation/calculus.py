"""Exact calculus of polynomials on the intermediate cell."""

from math import factorial, prod

import sympy as sp
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from basix_quad_elements.shapes.polynomials import exponents

#: Polynomials in the intermediate coordinates, with coefficients that are rational in the paper's
#: shape parameters (s1, s2). Arithmetic in this ring is far quicker than on general expressions.
RING, x, y = sp.ring("x y", sp.QQ.frac_field(*sp.symbols("s1 s2")))
s1, s2 = (RING(s) for s in RING.domain.gens)

Vector = tuple[PolyElement, PolyElement]


def monomials(degree: int) -> list[PolyElement]:
    """The monomials up to a degree, scaled as in `shapes.polynomials`."""
    return [x**i * y**j / (factorial(i) * factorial(j)) for i, j in exponents(degree)]


def between(start: Vector, end: Vector) -> Vector:
    """The vector from one point to another."""
    return end[0] - start[0], end[1] - start[1]


def at(function: PolyElement, point: Vector) -> PolyElement:
    """The value of a polynomial at a point."""
    powers = ([point[0]] * i + [point[1]] * j for i, j in function.monoms())
    terms = (
        prod(factors, start=RING(c)) for factors, c in zip(powers, function.coeffs(), strict=True)
    )
    return sum(terms, RING.zero)


def slope(function: PolyElement, direction: Vector) -> PolyElement:
    """The derivative along a vector, which need not have unit length."""
    return direction[0] * function.diff(x) + direction[1] * function.diff(y)


def edge_mean(function: PolyElement, start: Vector, end: Vector) -> PolyElement:
    """The mean of a polynomial over a segment."""
    dx, dy = between(start, end)
    along = at(function, (start[0] + x * dx, start[1] + x * dy))
    return sum((RING(c) / (power + 1) for (power, _), c in along.terms()), RING.zero)


def inverse(rows: list[list[PolyElement]]) -> sp.Matrix:
    """Invert a matrix of constant polynomials."""
    entries = [[entry.coeff(1) for entry in row] for row in rows]
    return DomainMatrix(entries, (len(rows), len(rows)), RING.domain).inv().to_Matrix()
