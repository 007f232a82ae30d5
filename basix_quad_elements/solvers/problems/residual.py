"""What a solve leaves of its equations where unknowns are fixed, and whose reaction that is."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from basix_quad_elements.fem.dofs import num_owned
from basix_quad_elements.parallel import anywhere, local_size
from basix_quad_elements.reactions.by_condition import FieldReactions
from basix_quad_elements.reactions.result import Reactions
from basix_quad_elements.reactions.resultants import has_rigid_body_modes
from basix_quad_elements.solvers.algebra.blocks import Field, System
from basix_quad_elements.solvers.algebra.scaling import Scales
from basix_quad_elements.solvers.constraints.collect import Constraints


class Residual:
    """The residual of one solve. It is divided among the conditions when they are first asked for.

    Args:
        system: The problem's unknowns.
        constraints: The conditions as that solve read them.
        scales: The sizes of its matrix.
        residual: Tᵀ (A x − b), or Tᵀ F(x).
    """

    def __init__(
        self,
        system: System,
        constraints: Constraints,
        scales: Scales,
        residual: NDArray[np.inexact],
    ) -> None:
        self._system, self._constraints, self._scales = system, constraints, scales
        self._residual = np.where(constraints.affine_map.fixed, residual, 0)
        self._fields: dict[Field, FieldReactions] = {}

    def reactions(self, bcs: Sequence[fem.DirichletBC]) -> Reactions:
        """What some of the conditions exert together. Collective."""
        fields = {field for bc in bcs for field in self._fields_of(bc)}
        if len(fields) != 1:
            raise ValueError(
                f"reactions needs conditions that act on one field, and these act on {len(fields)}"
                "; make a condition on .sub(i) for each field, and ask for one field's at a time"
            )
        field = fields.pop()
        i = self._system.fields.index(field)
        is_multiplier = self._scales.coupling[i].any() and not self._scales.coupling[i, i]
        if not has_rigid_body_modes(field.space) or (is_multiplier and not field.space.value_shape):
            raise ValueError(
                "this condition exerts no force: reactions are for a deflection, a velocity or a "
                "displacement in the plane, in this package's elements or in Lagrange's, and not "
                "for a pressure"
            )
        if field not in self._fields:
            self._fields[field] = self._on_field(field)
        return self._fields[field].reactions(bcs)

    def _on_field(self, field: Field) -> FieldReactions:
        constraints, V = self._constraints, field.space
        forces = constraints.affine_map.to_forces(self._residual)
        mpc = constraints.mpc_systems.get(field)
        of_mpc, multipliers = mpc.forces(self._residual) if mpc else (0, {})
        owners = np.zeros(self._system.size, dtype=np.intp)
        for number, (_, rows) in enumerate(constraints.dirichlet, 1):
            owners[rows] = number
        # Lay the field's block out as `u.x.array`, with zeros for the ghosts.
        owned, size = num_owned(V), local_size(V.dofmap.index_map) * V.dofmap.index_map_bs
        block, ghosts = slice(field.start, field.start + owned), (0, size - owned)
        forces, owners = np.pad((forces - of_mpc)[block], ghosts), np.pad(owners[block], ghosts)
        ours, stock = constraints.conditions.get(field, []), [bc for bc, _ in constraints.dirichlet]
        return FieldReactions(V, ours, multipliers, stock, owners, forces)

    def _fields_of(self, bc: fem.DirichletBC) -> list[Field]:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"reactions takes a boundary condition or a list of them, got {bc!r}")
        system, constraints = self._system, self._constraints
        for field, pairs in constraints.conditions.items():
            if any(bc is condition for condition, _ in pairs):
                return [field]
        for other, rows in constraints.dirichlet:
            if bc is other:
                return [
                    field
                    for field, unknowns in system.unknowns.items()
                    if anywhere(system.comm, np.isin(rows, unknowns).any())
                ]
        raise ValueError(
            "this condition was not among the problem's bcs at its last solve; pass the same "
            "object, and solve again after changing problem.bcs"
        )
