"""Notice when the data behind a form or an expression has changed."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal


class Watch:
    """Compares constants, coefficients and vertices with what they were, on this rank alone.

    DOLFINx hands out its arrays for writing, so only their contents can tell.

    Args:
        subjects: Forms, UFL expressions, UFL meshes and arrays. Anything else is ignored.
    """

    def __init__(self, subjects: Iterable[Any]) -> None:
        found = {id(source): source for subject in subjects for source in _sources(subject)}
        # The sources own the memory that the arrays view.
        self._sources = list(found.values())
        self._arrays = [_array(source) for source in self._sources]
        self._seen: list[bytes] | None = None

    def changed(self) -> bool:
        """Whether anything differs from the last `remember`, or nothing is remembered."""
        return self._seen is None or any(
            array.tobytes() != seen for array, seen in zip(self._arrays, self._seen, strict=True)
        )

    def remember(self) -> None:
        """Take the present data as what to compare with."""
        self._seen = [array.tobytes() for array in self._arrays]

    def forget(self) -> None:
        """Count as changed until the next `remember`."""
        self._seen = None


def _sources(subject: Any) -> list[Any]:
    if isinstance(subject, np.ndarray | ufl.Mesh):
        return [subject]
    if isinstance(subject, ufl.Form):
        expressions = [integral.integrand() for integral in subject.integrals()]
        return [*subject.ufl_domains(), *(s for e in expressions for s in _sources(e))]
    if not isinstance(subject, ufl.core.expr.Expr):
        return []
    nodes = list(unique_pre_traversal(subject))
    if any(isinstance(node, ufl.classes.CoefficientDerivative) for node in nodes):
        # A Jacobian mentions everything in its residual, until it is worked out.
        nodes = list(unique_pre_traversal(expand_derivatives(subject)))
    terminals = [node for node in nodes if node._ufl_is_terminal_]
    data = [node for node in terminals if isinstance(node, fem.Function | fem.Constant)]
    return data + [domain for node in terminals for domain in node.ufl_domains()]


def _array(source: Any) -> NDArray[Any]:
    if isinstance(source, ufl.Mesh):
        return source.ufl_cargo().geometry.x
    if isinstance(source, fem.Function):
        return source.x.array
    return source.value if isinstance(source, fem.Constant) else source
