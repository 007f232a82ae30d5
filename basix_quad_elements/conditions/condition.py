"""Conditions as `DirichletBC`s whose values are brought up to date whenever DOLFINx reads them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from basix_quad_elements.conditions.resolution import Demands, Fixed, resolve
from basix_quad_elements.fem.dofs import component_spaces, entity_dofs, new_function
from basix_quad_elements.fem.sampling import as_stored, default_type, require_size
from basix_quad_elements.mesh.parts import edge_vertices, vertex_coordinates
from basix_quad_elements.shapes.cells import turn_right


class Condition(fem.DirichletBC):
    """A boundary condition on one of the elements. Made by `bqe.clamped` and its like."""

    def __init__(self, name: str, V: fem.FunctionSpace, demands: Callable[[], Demands]) -> None:
        self._name, self._space, self._demands = name, V, demands
        self._vertex_dofs = entity_dofs(V, 0)
        self._flux_dofs = entity_dofs(V, 1) if V.value_shape else None
        self._g = new_function(V, default_type(V.mesh))
        self._update()

    def _resolve(self, conditions: list["Condition"]) -> Fixed:
        """What conditions on this one's space fix between them, with their present data."""
        demands = [condition._demands() for condition in conditions]
        return resolve(self._space.mesh, self._vertex_dofs, self._flux_dofs, demands)

    def _update(self) -> None:
        fixed = self._resolve([self])
        self._g.x.array[fixed.dofs] = as_stored(fixed.values, self._g.dtype)
        self._slanted = self._space.mesh.comm.allreduce(len(fixed.pairs)) > 0
        self._stock = fem.dirichletbc(self._g, fixed.dofs)

    def _whole(self) -> fem.DirichletBC:
        if self._slanted:
            raise ValueError(
                f"bqe.{self._name} fixes a combination of DoFs on this slanted or curved boundary, "
                "which DOLFINx's own solvers and assemblers cannot impose; use bqe.LinearProblem, "
                "bqe.NonlinearProblem or bqe.EigenProblem"
            )
        return self._stock

    @property
    def _cpp_object(self) -> Any:
        self._update()
        return self._whole()._cpp_object

    @property
    def function_space(self) -> Any:
        """The space that the condition is on."""
        return self._stock.function_space

    @property
    def g(self) -> Any:
        """The function that holds the fixed values, as they were last read."""
        return self._whole().g

    def dof_indices(self) -> tuple[NDArray[np.int32], int]:
        """The fixed DoFs, and how many of them this rank owns."""
        return self._whole().dof_indices()


class ConstantCondition(fem.DirichletBC):
    """What `fem.dirichletbc` makes of a constant: the DoFs of that constant *function*.

    DOLFINx would copy the number into every DoF, derivatives and fluxes too.
    """

    def __init__(self, value: Any, dofs: NDArray[np.int32], V: fem.FunctionSpace) -> None:
        self._value = value.value if isinstance(value, fem.Constant) else np.array(value)
        self._constant = value  # Owns the memory that `_value` views.
        require_size(self._value.size, V.value_size)
        self._g = new_function(V, self._value.dtype)
        self._stock = fem.dirichletbc(self._g, dofs)
        self._fields = [(entity_dofs(leaf, 0), leaf) for leaf in component_spaces(V)]

    @property
    def _cpp_object(self) -> Any:
        value, x = self._value.ravel(), self._g.x.array
        x[:] = 0
        for i, (vertex_dofs, V) in enumerate(self._fields if value.any() else []):
            if V.value_shape:
                x[vertex_dofs] = value
                tangents = np.diff(vertex_coordinates(V.mesh)[edge_vertices(V.mesh)], axis=1)
                x[entity_dofs(V, 1)] = turn_right(tangents) @ value
            else:
                x[vertex_dofs[:, 0]] = value[i]
        return self._stock._cpp_object
