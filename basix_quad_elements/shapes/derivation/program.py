"""Straight-line programs that are linear in the degrees of freedom."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import sympy as sp
from sympy.polys.rings import PolyElement

from basix_quad_elements.shapes.cells import Cell
from basix_quad_elements.shapes.derivation.calculus import RING, monomials

#: A sum of (geometric factor) × (quantity that is linear in the DoFs).
Combination = list[tuple[sp.Expr | PolyElement, sp.Symbol]]


@dataclass
class Program:
    """Assignments of geometric factors, then of linear combinations, ending in coefficients."""

    cell: Cell
    factors: list[tuple[sp.Symbol, sp.Expr]] = field(default_factory=list)
    steps: list[tuple[sp.Symbol, Combination]] = field(default_factory=list)
    coefficients: list[sp.Symbol] = field(default_factory=list)

    @property
    def dofs(self) -> list[tuple[sp.Symbol, ...]]:
        """The inputs: value and intermediate gradient at each vertex, in Basix's order."""
        return [sp.symbols(f"w{v} wx{v} wy{v}") for v in range(self.cell.num_vertices)]

    def factor(self, name: str, value: sp.Expr | PolyElement) -> sp.Symbol:
        """Name a geometric quantity, so that later formulas stay short."""
        self.factors.append((sp.Symbol(name), sp.factor(value.as_expr())))
        return self.factors[-1][0]

    def combine(self, name: str, terms: Combination) -> sp.Symbol:
        """Name a linear combination."""
        factored = [(sp.factor(factor.as_expr()), symbol) for factor, symbol in terms]
        self.steps.append((sp.Symbol(name), [term for term in factored if term[0] != 0]))
        return self.steps[-1][0]

    def multiply(
        self, name: str, matrix: sp.Matrix, vector: Sequence[sp.Symbol]
    ) -> list[sp.Symbol]:
        """Name the entries of a matrix-vector product."""
        return [
            self.combine(f"{name}{i}", list(zip(row, vector, strict=True)))
            for i, row in enumerate(matrix.tolist())
        ]

    def expand(self, name: str, polynomial: Combination, degree: int) -> list[sp.Symbol]:
        """Name the monomial coefficients of a combination of polynomials."""
        matrix = [
            [RING(p.coeff(m.monic()) / m.LC).as_expr() for p, _ in polynomial]
            for m in monomials(degree)
        ]
        return self.multiply(name, sp.Matrix(matrix), [symbol for _, symbol in polynomial])
