"""Stop other packages from taking our DoFs for point values, where no flag of Basix's can."""

import inspect
from typing import Any

import basix
from dolfinx import fem

from basix_quad_elements.elements import family_with_hash, is_physical
from basix_quad_elements.upstream.intercept import Replacements, Stock

#: What Basix's elements say of their functionals. Ours differ from cell to cell.
_FUNCTIONALS = ("interpolation_matrix", "points", "x", "M")
#: Modules that write a function's DoFs as its values at their coordinates.
_POINT_CLOUD_WRITERS = ("scifem.xdmf",)


class ReferenceElement:
    """One of our elements on the reference cell, without the means to interpolate into it."""

    def __init__(self, element: basix.finite_element.FiniteElement) -> None:
        self._element = element

    def __getattr__(self, name: str) -> Any:
        if name in _FUNCTIONALS:
            # Callers take a RuntimeError to mean that there is no Basix element, and carry on.
            raise TypeError(
                "the DoFs of these elements are not those of the reference cell, so its "
                f"functionals ({name}) would interpolate wrongly; use bqe.interpolate, or a "
                "condition such as bqe.velocity"
            )
        return getattr(object.__getattribute__(self, "_element"), name)


def _basix_element(stock: Stock, self: fem.FiniteElement) -> Any:
    element = stock(self)
    return ReferenceElement(element) if family_with_hash(element.hash()) else element


def _tabulate_dof_coordinates(stock: Stock, self: fem.FunctionSpace) -> Any:
    frame = inspect.currentframe() if is_physical(self.ufl_element()) else None
    while frame:
        if (module := frame.f_globals.get("__name__")) in _POINT_CLOUD_WRITERS:
            raise NotImplementedError(
                f"{module} would write slopes and fluxes as values; use bqe.write_vtk, or "
                "interpolate into a Lagrange space first"
            )
        frame = frame.f_back
    return stock(self)


REPLACEMENTS: Replacements = [
    (fem.FiniteElement.basix_element.fget, _basix_element),
    (fem.FunctionSpace.tabulate_dof_coordinates, _tabulate_dof_coordinates),
]
