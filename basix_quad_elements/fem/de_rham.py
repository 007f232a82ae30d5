"""The discrete complex W → V → P, whose maps depend only on the mesh's topology and areas."""

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_quad_elements import linalg
from basix_quad_elements.elements import family_of, zienkiewicz_element
from basix_quad_elements.fem.dofs import (
    entity_dofs,
    global_dofs,
    num_owned,
    require_family,
    unused_dofs,
)
from basix_quad_elements.mesh.checks import check_mesh
from basix_quad_elements.mesh.components import bodies
from basix_quad_elements.mesh.parts import edge_vertices, parts, true_edges, vertex_coordinates
from basix_quad_elements.shapes.cells import signed_areas
from basix_quad_elements.shapes.families import BRINKMAN, ZIENKIEWICZ, Family, family_named
from basix_quad_elements.shapes.functionals import Quantity, rises_from_means, slots


def curl_matrix(W: fem.FunctionSpace, V: fem.FunctionSpace) -> PETSc.Mat:
    """The matrix of curl w = (∂w/∂y, −∂w/∂x), from the scalar element's space to the vector one's.

    A sub-space stands for its rows or columns in its parent's numbering.
    """
    scalar, vector = (
        require_family(W, "curl_matrix", ZIENKIEWICZ),
        require_family(V, "curl_matrix", BRINKMAN),
    )
    _require_partners(W, V, scalar, vector)
    return linalg.sparse_matrix(V.mesh.comm, (num_owned(V), num_owned(W)), curl_entries(W, V))


def curl_entries(W: fem.FunctionSpace, V: fem.FunctionSpace) -> list[linalg.Entries]:
    """Turn the gradients. A flux is the slope along an edge; a circulation, minus that across."""
    scalar, vector = require_family(W, "curl_matrix"), require_family(V, "curl_matrix")
    numbers, edges = global_dofs(W), true_edges(V.mesh)
    at_vertices, ends = numbers[entity_dofs(W, 0)], edge_vertices(V.mesh)[edges]
    w, u = numbers[entity_dofs(W, 1)[edges]], entity_dofs(V, 1)[edges]
    means, slopes = (w[:, slots(scalar.dofs[1], q)] for q in (Quantity.VALUE, Quantity.NORMAL))
    fluxes, circulations = (
        u[:, slots(vector.dofs[1], q)] for q in (Quantity.NORMAL, Quantity.TANGENTIAL)
    )
    trace = np.hstack([at_vertices[ends, 0], means])
    return [
        (entity_dofs(V, 0), at_vertices[:, [2, 1]], [1.0, -1.0]),
        (fluxes[..., None], trace[:, None], rises_from_means(means.shape[1])),
        (circulations, slopes, -1.0),
    ]


def divergence_matrix(V: fem.FunctionSpace, P: fem.FunctionSpace) -> PETSc.Mat:
    """The matrix of the divergence, from the vector element's space to its pressure's.

    A sub-space stands for its rows or columns in its parent's numbering.
    """
    vector, pressure = require_family(V, "divergence_matrix", BRINKMAN), pressure_family(P)
    if pressure is None:
        raise TypeError(
            "divergence_matrix maps into piecewise constants, or polynomials at higher degree; "
            f"use bqe.pressure_element(cell, degree={vector.degree - 1})"
        )
    _require_partners(V, P, vector, pressure)
    numbers, rows = global_dofs(V), entity_dofs(P, 2)
    fluxes, sources = numbers[entity_dofs(V, 1)[:, 0]], numbers[entity_dofs(V, 2)]
    entries: list[linalg.Entries] = []
    for part in parts(V.mesh):
        areas = signed_areas(part.cell, part.coordinates())[:, None, None]
        weights = (part.edge_signs() * part.cell.edge_sense)[:, None] / areas
        entries += [
            (rows[part.pieces, :1], fluxes[part.edges()][:, None], weights),
            (rows[part.pieces, 1:], sources[part.cells][:, None], 1 / abs(areas)),
        ]
    return linalg.sparse_matrix(V.mesh.comm, (num_owned(P), num_owned(V)), entries)


def stream_function(u: fem.Function) -> fem.Function:
    """The function ψ of the scalar element with curl ψ = u, for a divergence-free velocity.

    It is zero at the leftmost vertex of each piece of the mesh (the lowest, if there are several),
    and so all along a closed outer wall.
    """
    V, mesh = u.function_space, u.function_space.mesh
    family = require_family(V, "stream_function", BRINKMAN)
    W = scalar_space(mesh, family.order)
    curl = curl_matrix(W, V)
    velocity = u.x.array[: num_owned(V)]

    normal = curl.transposeMatMult(curl)
    anchors, idle = entity_dofs(W, 0)[anchor_vertices(mesh), 0], unused_dofs(W)
    anchors = np.append(anchors, idle[idle < num_owned(W)])
    rows = global_dofs(W)[anchors]
    normal.axpy(1.0, linalg.sparse_matrix(mesh.comm, (num_owned(W),) * 2, [(anchors, rows, 1.0)]))
    normal.zeroRowsColumns(rows.astype(PETSc.IntType))
    factors = linalg.factorised(normal)

    values, left_over = np.zeros(num_owned(W), dtype=u.dtype), velocity.copy()
    # PETSc's scalars may be real although u is complex.
    for unit in (1, 1j) if np.iscomplexobj(velocity) else (1,):
        rhs = linalg.times(curl, (velocity / unit).real, transpose=True)
        rhs[anchors] = 0
        share = linalg.solve(factors, rhs).real
        values += unit * share
        left_over -= unit * linalg.times(curl, share).real
    psi = fem.Function(W, name="stream_function", dtype=u.dtype)
    psi.x.array[: num_owned(W)] = values
    psi.x.scatter_forward()

    # These DoFs all have the units of a flux.
    true_cells = np.concatenate([part.cells for part in parts(mesh)])
    fluxes = np.append(entity_dofs(V, 1)[true_edges(mesh)], entity_dofs(V, 2)[true_cells])
    fluxes = fluxes[fluxes < num_owned(V)]
    miss = linalg.largest(mesh.comm, left_over[fluxes])
    scale = linalg.largest(mesh.comm, velocity[fluxes])
    if miss > max(1e-7, 1e3 * np.finfo(u.dtype).eps) * scale:
        raise ValueError(
            f"the velocity has no stream function (its fluxes are off by {miss / scale:.1e} of the "
            "largest): it is not divergence-free, or it has a net flux out of a hole"
        )
    return psi


def scalar_space(mesh: Any, degree: int = 2) -> fem.FunctionSpace:
    """A new space of the scalar element."""
    element = zienkiewicz_element(mesh.basix_cell(), mesh.geometry.x.dtype, degree=degree)
    return fem.functionspace(mesh, element)


def anchor_vertices(mesh: Any, preferred: NDArray[np.bool_] | None = None) -> NDArray[np.intp]:
    """Choose the leftmost, then lowest, vertex of each piece of a mesh, and list this rank's.

    If a piece has preferred vertices, the choice is among those.
    """
    owned = mesh.topology.index_map(0).size_local
    x, body = vertex_coordinates(mesh), bodies(mesh)[1]
    last = np.zeros(len(x)) if preferred is None else ~preferred
    table = np.column_stack([body, last, x, np.full(len(x), mesh.comm.rank), np.arange(len(x))])

    def first_of_each_piece(rows: NDArray[Any]) -> NDArray[Any]:
        ranked = rows[np.lexsort(rows.T[3::-1])]
        return ranked[np.unique(ranked[:, 0], return_index=True)[1]]

    winners = first_of_each_piece(
        np.vstack(mesh.comm.allgather(first_of_each_piece(table[:owned])))
    )
    return winners[winners[:, 4] == mesh.comm.rank, 5].astype(np.intp)


def is_piecewise_constant(V: fem.FunctionSpace) -> bool:
    """Whether a space is that of scalar piecewise constants."""
    element = V.ufl_element()
    return element.dim == 1 and element.family_name in ("P", "DPC")


def pressure_family(V: fem.FunctionSpace) -> Family | None:
    """The family of a space of `pressure_element`, whose lowest degree is DOLFINx's own."""
    family = family_named("pressure") if is_piecewise_constant(V) else family_of(V.ufl_element())
    return family if family and family.name == "pressure" else None


def _require_partners(
    first: fem.FunctionSpace, second: fem.FunctionSpace, source: Family, target: Family
) -> None:
    if source.order != target.order:
        raise ValueError(
            f"the {source.name} element of degree {source.degree} maps into the {target.name} "
            f"element of degree {source.degree - 1}, not {target.degree}"
        )
    if first.mesh.ufl_domain() != second.mesh.ufl_domain():
        raise ValueError("the two spaces must be on the same mesh")
    check_mesh(first.mesh.ufl_domain())
