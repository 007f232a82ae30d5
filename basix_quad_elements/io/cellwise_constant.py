"""Whether a field is constant in each cell, by its elements and not by its present values."""

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.classes import ConstantValue, FixedIndex, Indexed, Label, MultiIndex
from ufl.core.expr import Expr

_CONSTANTS = (ConstantValue, ufl.Constant, Label, MultiIndex)


def is_cellwise_constant(field: Expr) -> bool:
    """Whether an expression holds only constants and DG0, be that part of a mixed element."""
    pending, seen = [field], set()
    while pending:
        node = pending.pop()
        if (components := _constant_components(node)) is not None:
            if not components.all():
                return False
        elif node._ufl_is_terminal_ and not isinstance(node, _CONSTANTS):
            return False
        elif id(node) not in seen:
            seen.add(id(node))
            pending += node.ufl_operands
    return True


def _constant_components(node: Expr) -> NDArray[np.bool_] | None:
    """A flag for each component of a function, or for one that is picked. None for other nodes."""
    if isinstance(node, fem.Function):
        return _flags(node.function_space).reshape(node.ufl_shape)
    if isinstance(node, Indexed):
        function, indices = node.ufl_operands
        if isinstance(function, fem.Function) and all(isinstance(i, FixedIndex) for i in indices):
            return _flags(function.function_space).reshape(function.ufl_shape)[
                tuple(map(int, indices))
            ]
    return None


def _flags(V: fem.FunctionSpace) -> NDArray[np.bool_]:
    element = V.ufl_element()
    if element.is_mixed:
        return np.concatenate([_flags(V.sub(i)) for i in range(element.num_sub_elements)])
    is_constant = element.embedded_superdegree == 0
    return np.full(int(np.prod(V.value_shape)), is_constant)
