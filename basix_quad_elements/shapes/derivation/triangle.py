"""The scalar element on a triangle: P3 + λ1 λ2 λ3 P1, under the same conditions on its edges."""

from itertools import combinations
from math import prod

from basix_quad_elements.shapes.cells import TRIANGLE
from basix_quad_elements.shapes.derivation.bubbles import add_bubble_correction
from basix_quad_elements.shapes.derivation.calculus import RING, at, inverse, monomials, x, y
from basix_quad_elements.shapes.derivation.program import Program

#: The reference triangle, moved so that its centroid is the origin.
VERTICES = [(RING(i) / 3, RING(j) / 3) for i, j in [(-1, -1), (2, -1), (-1, 2)]]
BARYCENTRIC = [RING.one / 3 + offset for offset in (-x - y, x, y)]


def derive() -> Program:
    """Solve for Zienkiewicz's incomplete cubic, then add the bubbles."""
    program = Program(TRIANGLE)
    functions = monomials(2) + [a * b * (a - b) for a, b in combinations(BARYCENTRIC, 2)]
    jets = [functions, *([f.diff(z) for f in functions] for z in (x, y))]
    vandermonde = [[at(f, vertex) for f in jet] for vertex in VERTICES for jet in jets]
    dofs = [dof for vertex in program.dofs for dof in vertex]
    amounts = program.multiply("cubic", inverse(vandermonde), dofs)
    auxiliary = list(zip(functions, amounts, strict=True))
    add_bubble_correction(program, VERTICES, auxiliary, prod(BARYCENTRIC), monomials(1))
    return program
