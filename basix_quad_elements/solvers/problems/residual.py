"""What a solve leaves of its equations where unknowns are fixed, and whose reaction that is."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from basix_quad_elements.conditions.constraints.boundary_data import Demands, chosen_rows, joined
from basix_quad_elements.conditions.dirichletbc import Condition
from basix_quad_elements.fem.dofs import num_owned, require_family
from basix_quad_elements.fem.evaluation.user_data import along_edges
from basix_quad_elements.fem.interpolation.functionals import edge_rule
from basix_quad_elements.parallel import anywhere, local_size
from basix_quad_elements.reactions.attribution import Shares
from basix_quad_elements.reactions.corner_forces import level_corner_forces
from basix_quad_elements.reactions.edge_reactions import EdgeReactions
from basix_quad_elements.reactions.result import Concentrated, Reactions
from basix_quad_elements.reactions.resultants import Forces, has_rigid_motions, on_dofs, on_jets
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
        self._fields: dict[Field, _FieldResidual] = {}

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
        if not has_rigid_motions(field.space) or (is_multiplier and not field.space.value_shape):
            raise ValueError(
                "this condition exerts no force: reactions are for a deflection, a velocity or a "
                "displacement in the plane, in this package's elements or in Lagrange's, and not "
                "for a pressure"
            )
        if field not in self._fields:
            self._fields[field] = _FieldResidual(
                self._system, field, self._constraints, self._residual
            )
        return self._fields[field].reactions(bcs)

    def _fields_of(self, bc: Any) -> list[Field]:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"reactions takes a boundary condition or a list of them, got {bc!r}")
        system, constraints = self._system, self._constraints
        for field, pairs in constraints.demands.items():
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


class _FieldResidual:
    """The forces on one field, by condition."""

    def __init__(
        self, system: System, field: Field, constraints: Constraints, residual: NDArray[np.inexact]
    ) -> None:
        self._field, self._V = field, field.space
        self._conditions, self._dirichlet = (
            constraints.demands.get(field, []),
            constraints.dirichlet,
        )
        forces = constraints.affine_map.to_forces(residual)
        self._linking = constraints.linkings.get(field)
        if self._linking:
            self._multipliers = self._linking.multipliers(residual)
            forces = forces - self._linking.on_dofs(self._multipliers)
        owners = np.full(system.size, -1)
        for i, (_, rows) in enumerate(self._dirichlet):
            owners[rows] = i
        # One more than the number of the DirichletBC that counts at each DoF, or zero.
        self._owners, self._left_over = self._as_array(owners + 1), self._as_array(forces)
        if self._conditions:
            demands = [demand for _, demand in self._conditions]
            self._shares = Shares(self._V, demands, self._left_over, self._owners > 0)
            self._left_over, self._facets = self._shares.left_over, self._shares.facets
            self._family = require_family(self._V, "reactions")
            if self._facets:
                stops = self._shares.supported
                self._facets = level_corner_forces(self._family, self._facets, stops)

    def _as_array(self, unknowns: NDArray[Any]) -> NDArray[Any]:
        """Our block's part of a vector, laid out as `u.x.array` with zeros for the ghosts."""
        dofmap, start, owned = self._V.dofmap, self._field.start, num_owned(self._V)
        size = local_size(dofmap.index_map) * dofmap.index_map_bs
        return np.pad(unknowns[start : start + owned], (0, size - owned))

    def reactions(self, bcs: Sequence[fem.DirichletBC]) -> Reactions:
        """What some of the field's conditions exert. Collective."""
        stock = [i + 1 for i, (bc, _) in enumerate(self._dirichlet) if any(bc is b for b in bcs)]
        ours = [i for bc in bcs for i, (other, _) in enumerate(self._conditions) if bc is other]
        ours = list(dict.fromkeys(ours))
        demands = [self._conditions[i][1] for i in ours]

        amounts = self._left_over * np.isin(self._owners, stock)
        if seams := [demand for demand in demands if demand.seam]:
            amounts = amounts + self._across(seams)
        forces = [on_dofs(self._V, amounts)]
        supports = [self._at_points(i) for i in ours if self._conditions[i][1].points]
        forces += [on_jets(x, amount[:, None] * [1, 0, 0], False) for x, amount in supports]
        on_facets, edges = self._on_facets(ours) if ours else ([], None)
        has_dirichlet = not all(isinstance(bc, Condition) for bc in bcs)
        return Reactions(joined(forces + on_facets), supports, edges, has_dirichlet)

    def _across(self, seams: list[Demands]) -> NDArray[np.inexact]:
        """The forces of periodic conditions, which are equal and opposite on their two sides."""
        assert self._linking is not None
        rows = np.any([self._linking.rows_of(demand) for demand in seams], axis=0)
        amounts = self._as_array(self._linking.on_dofs(self._multipliers * rows))
        last = [demand for _, demand in self._conditions if demand.seam][-1]
        return amounts + self._left_over * (self._owners == 0) * any(last is d for d in seams)

    def _at_points(self, number: int) -> Concentrated:
        demand, amounts = self._conditions[number][1], self._shares.at_points[number].copy()
        assert demand.points is not None
        is_repeated = any(demand is later for _, later in self._conditions[number + 1 :])
        if self._linking and demand.links and not is_repeated:
            between = demand.points.vertices < 0
            amounts[between] = self._multipliers[self._linking.rows_of(demand)][: between.sum()]
        return demand.points.positions, amounts

    def _on_facets(self, numbers: list[int]) -> tuple[list[Forces], EdgeReactions | None]:
        facets, family = self._facets, self._family
        if facets is None or not (chosen := np.isin(facets.owners, numbers)).any():
            return [], None
        rows, is_vector = chosen_rows(facets, chosen), bool(family.value_shape)
        forces = [
            on_jets(rows.ends, rows.at_ends, is_vector),
            on_jets(along_edges(rows.ends, edge_rule(family).points), rows.along, is_vector),
        ]
        return forces, EdgeReactions(family, facets, chosen, self._shares.supported)
