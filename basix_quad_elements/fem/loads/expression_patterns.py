"""Split an expression into its *data*, which are numbers and constants, and its *pattern*.

Expressions of one pattern can share a kernel.
"""

from collections.abc import Callable, Hashable
from itertools import count

import ufl
from dolfinx import fem
from ufl.classes import BesselFunction, Expr, Index, Label, MultiIndex, Power, ScalarValue
from ufl.corealg.traversal import unique_post_traversal

type Datum = ScalarValue | fem.Constant


def _is_datum(node: Expr, position: int) -> bool:
    """Whether an operand may differ between the terms of a kernel. Exponents and orders may not."""
    operand = node.ufl_operands[position]
    if isinstance(operand, ScalarValue):
        return not isinstance(node, Power if position else BesselFunction)
    return isinstance(operand, fem.Constant)


def pattern_of(integrand: Expr) -> tuple[Hashable, list[Datum]]:
    """What is left of an expression without its data and the numbers of its indices; its data."""
    numbers: dict[Expr, int] = {}
    names: dict[Index | Label, int] = {}
    steps: list[Hashable] = []
    data: list[Datum] = []

    def describe(node: Expr, position: int) -> Hashable:
        operand = node.ufl_operands[position]
        if _is_datum(node, position):
            data.append(operand)
            return (
                isinstance(operand, ufl.classes.RealValue),
                operand._ufl_is_literal_,
                *operand.ufl_shape,
            )
        if isinstance(operand, MultiIndex | Label):
            indices = [operand] if isinstance(operand, Label) else operand.indices()
            return tuple(
                names.setdefault(i, len(names)) if isinstance(i, Index | Label) else str(i)
                for i in indices
            ), "indices"
        return (operand,) if operand._ufl_is_terminal_ else numbers[operand]

    for node in unique_post_traversal(integrand):
        if not node._ufl_is_terminal_:
            numbers[node] = len(numbers)
            steps.append((type(node), *(describe(node, i) for i in range(len(node.ufl_operands)))))
    if integrand._ufl_is_terminal_:
        steps.append(integrand)
    return tuple(steps), data


def with_data(integrand: Expr, replacement: Callable[[int, Datum], Expr]) -> Expr:
    """An expression with something else for each of the data that `pattern_of` lists."""
    rebuilt: dict[Expr, Expr] = {}
    numbers = count()
    for node in unique_post_traversal(integrand):
        operands = [
            replacement(next(numbers), operand) if _is_datum(node, i) else rebuilt[operand]
            for i, operand in enumerate(node.ufl_operands)
        ]
        rebuilt[node] = node._ufl_expr_reconstruct_(*operands) if operands else node
    return rebuilt[integrand]
