"""Periodic conditions."""

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from basix_quad_elements.conditions.constraints.boundary_data import (
    Demands,
    Links,
    Seam,
    Terms,
    joined_links,
)
from basix_quad_elements.conditions.constraints.replicated_tables import (
    describe,
    owned_among,
    positions,
)
from basix_quad_elements.conditions.dirichletbc import Condition
from basix_quad_elements.conditions.facet_data.facets import Sides
from basix_quad_elements.fem.dofs import entity_dofs, require_family
from basix_quad_elements.mesh.checks import check_mesh
from basix_quad_elements.mesh.parts import boundary_edges
from basix_quad_elements.rows import joined
from basix_quad_elements.shapes.functionals import Quantity

#: Partners may miss each other by this share of the shift, as those of a mesh file's digits do,
_OF_SHIFT = 2e-6
#: but never by more than this share of their facet.
_OF_FACET = 1e-2


def periodic(V: fem.FunctionSpace, facets: ArrayLike, shift: ArrayLike) -> Condition:
    """Make a deflection or a velocity repeat: u(x + shift) = u(x) on some facets. Collective.

    Args:
        V: A space or sub-space of the scalar or the vector element.
        facets: The facet indices of one side.
        shift: The vector from that side to the other, whose vertices must match.
    """
    if not require_family(V, "periodic").dofs[0]:
        raise TypeError("periodic needs the velocity's space; the pressure takes no condition")
    check_mesh(V.mesh.ufl_domain())
    side = Sides(V.mesh, facets)
    partners, ends = _find_partners(V.mesh, side, _as_shift(shift))
    vertices, first = np.unique(
        np.stack([side.vertices, ends], axis=-1).reshape(-1, 2), axis=0, return_index=True
    )
    edges, is_reversed = np.column_stack([side.edges, partners]), ends[:, 0] > ends[:, 1]

    def demands() -> Demands:
        here, there = positions(V.mesh, side.vertices), positions(V.mesh, ends)
        seam = Seam(vertices, edges, (there - here).mean(axis=(0, 1)))
        if not (matching := _match(V.mesh, here, there, seam.shift)).all():
            raise ValueError(
                "the mesh has moved, and the sides of bqe.periodic no longer match near "
                f"{describe(here[~matching][0, 0])}; move them alike"
            )
        lengths = np.linalg.norm(here[:, 1] - here[:, 0], axis=1)
        groups = [_vertex_links(V, vertices, here.reshape(-1, 2)[first], lengths[first // 2])]
        if V.ufl_element().entity_dofs[1][0]:
            groups.append(_edge_links(V, seam.edges, here.mean(axis=1), is_reversed))
        return Demands(seam=seam, links=joined_links(groups))

    return Condition("periodic", V, demands, [])


def _as_shift(shift: ArrayLike) -> NDArray[np.float64]:
    vector = np.asarray(shift, dtype=np.float64)
    is_plane = vector.shape in [(2,), (3,)] and not vector[2:].any()
    if not (is_plane and np.isfinite(vector).all() and vector.any()):
        raise ValueError(f"shift must be a vector in the plane that is not zero, got {shift!r}")
    return vector[:2]


def _find_partners(
    mesh: Any, side: Sides, shift: NDArray[np.float64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The facet that faces each of a side's, and its vertices in the order of their partners."""
    here = positions(mesh, side.vertices)
    if side.interior.any():
        raise ValueError(
            f"bqe.periodic needs facets on the boundary, and the one at "
            f"{describe(here[side.interior][0].mean(axis=0))} is inside the mesh"
        )
    rim = Sides(mesh, boundary_edges(mesh))
    candidates = positions(mesh, rim.vertices)
    # Just outside a facet is just inside its partner. That tells the two lips of a slit apart.
    outside = here.mean(axis=1) + _step_out(side) + shift
    nearest = KDTree(candidates.mean(axis=1) - _step_out(rim)).query(outside)[1]
    ends, there = rim.vertices[nearest], candidates[nearest]
    opposed = (np.diff(here, axis=1) * np.diff(there, axis=1)).sum(axis=(1, 2)) < 0
    ends[opposed], there[opposed] = ends[opposed, ::-1], there[opposed, ::-1]

    facing = (_step_out(side) * _step_out(rim)[nearest]).sum(axis=1) < 0
    if not (matching := facing & _match(mesh, here, there, shift)).all():
        i = np.argmin(matching)
        wanted, found = (" to ".join(map(describe, x)) for x in (here[i] + shift, there[i]))
        raise ValueError(
            f"the sides of bqe.periodic do not match: {np.sum(~matching)} of {len(matching)} "
            f"facets have none facing them {describe(shift)} away. One is wanted from {wanted}, "
            f"and the nearest runs from {found}; give the facets of one side only, check the "
            "shift, and mesh both sides alike (in Gmsh, with Periodic Curve)"
        )
    return rim.edges[nearest], ends


def _step_out(sides: Sides) -> NDArray[np.float64]:
    lengths, _, normals = sides.geometry()
    return _OF_FACET * lengths[:, None] * normals


def _match(
    mesh: Any, here: NDArray[np.float64], there: NDArray[np.float64], shift: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """Whether the ends of facets, (facets, 2, 2), are a shift away from those of others."""
    round_off = 8 * np.finfo(mesh.geometry.x.dtype).eps * max(abs(here).max(), abs(there).max())
    allowed = np.minimum(
        _OF_SHIFT * np.linalg.norm(shift) + round_off,
        _OF_FACET * np.linalg.norm(here[:, 1] - here[:, 0], axis=1),
    )
    return np.linalg.norm(there - here - shift, axis=2).max(axis=1) <= allowed


def _vertex_links(
    V: fem.FunctionSpace, pairs: NDArray[np.int64], where: NDArray[np.float64], lengths: Any
) -> Links:
    is_value = [dof.quantity == Quantity.VALUE for dof in require_family(V, "periodic").dofs[0]]
    lengths = np.where(is_value, 1.0, lengths[:, None])
    return _equalities(V, 0, pairs, where, np.ones_like(lengths), lengths)


def _edge_links(
    V: fem.FunctionSpace, pairs: NDArray[np.int64], where: NDArray[np.float64], is_reversed: Any
) -> Links:
    parities = [dof.parity for dof in require_family(V, "periodic").dofs[1]]
    signs = np.where(is_reversed[:, None], parities, 1.0)
    return _equalities(V, 1, pairs, where, signs, np.ones_like(signs))


def _equalities(
    V: fem.FunctionSpace,
    dim: int,
    pairs: NDArray[np.int64],
    where: NDArray[np.float64],
    signs: NDArray[np.float64],
    lengths: NDArray[np.float64],
) -> Links:
    """Equate the DoFs of pairs of vertices or edges, up to signs: (pairs, DoFs of one)."""
    rows, dofs, terms = np.arange(signs.size).reshape(signs.shape), entity_dofs(V, dim), []
    for entities, weights in zip(pairs.T, (-signs, np.ones_like(signs)), strict=True):
        mine, local = owned_among(V.mesh.topology.index_map(dim), entities)
        columns: list[Any] = [rows[mine], dofs[local], weights[mine], lengths[mine]]
        terms.append(Terms(*(column.ravel() for column in columns)))
    return Links(joined(terms), np.zeros(signs.size), where.repeat(signs.shape[1], axis=0))
