"""A continuous Hessian, from polynomials fitted to the values and gradients on vertex patches."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from basix_quad_elements import linalg
from basix_quad_elements.fem.assembly import assemble_vector, compile_form
from basix_quad_elements.fem.dofs import entity_dofs, require_family
from basix_quad_elements.fem.mixed import fill_second_halves
from basix_quad_elements.mesh.checks import check_mesh
from basix_quad_elements.mesh.parts import (
    boundary_edges,
    edge_vertices,
    global_vertices,
    parts,
    vertex_coordinates,
)
from basix_quad_elements.parallel import on_any_rank
from basix_quad_elements.shapes.families import ZIENKIEWICZ
from basix_quad_elements.shapes.polynomials import exponents, monomial_values

#: A vertex with a smaller patch than this, or on the boundary, takes in a second ring of cells.
_SMALLEST_PATCH = 7
_BATCH = 2048
#: The weight of a value against that of a slope, on a patch of unit size.
_VALUE_WEIGHT = 16.0
#: The penalty on quartic terms. It keeps small patches solvable, and damps the noise in the DoFs.
_RIDGE = 0.01
#: The monomials whose derivatives along x, and along y, are those of degree up to three.
_RAISED = [
    np.array([exponents(4).index((i + a, j + 1 - a)) for i, j in exponents(3)]) for a in (1, 0)
]


def recover_hessian(u: fem.Function) -> fem.Function:
    """Recover ∇²u as a continuous, first-order Lagrange tensor field.

    At each vertex it is the Hessian of a damped least-squares quartic through the values and
    gradients on the surrounding cells. It is exact for cubics, and the same on any number of ranks.
    """
    require_family(u.function_space, "recover_hessian", ZIENKIEWICZ)
    mesh = u.function_space.mesh
    check_mesh(mesh.ufl_domain())
    offsets, members = _patches(mesh)
    owned = len(offsets) - 1
    data = np.hstack([vertex_coordinates(mesh), u.x.array[entity_dofs(u.function_space, 0)]])[
        :owned
    ]
    table, rows = _fetch(mesh, data, members)

    hessians = np.empty((owned, 2, 2), dtype=data.dtype)
    sizes = np.diff(offsets)
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for batch in np.array_split(alike, -(-len(alike) // _BATCH)):
            hessians[batch] = _fit(data[batch], table[rows[offsets[batch, None] + np.arange(size)]])

    recovered = fem.Function(
        fem.functionspace(mesh, ("Lagrange", 1, (2, 2))), name="hessian", dtype=u.dtype
    )
    recovered.x.array[entity_dofs(recovered.function_space, 0)[:owned]] = hessians.reshape(-1, 4)
    recovered.x.scatter_forward()
    return recovered


def error_indicator(u: fem.Function) -> fem.Function:
    """For each cell, the L² norm of the recovered Hessian minus ∇²u, as a DG0 function.

    The root of the sum of their squares estimates the error in the broken H² seminorm.
    """
    difference = recover_hessian(u) - ufl.grad(ufl.grad(u))
    P = fem.functionspace(u.function_space.mesh, ("DG", 0))
    form = ufl.inner(ufl.inner(difference, difference), ufl.TestFunction(P)) * ufl.dx
    squares = assemble_vector(compile_form(form, dtype=u.dtype), P, u.dtype)
    indicator = fem.Function(P, name="error_indicator", dtype=u.dtype)
    indicator.x.array[: len(squares)] = np.sqrt(np.abs(squares))
    indicator.x.scatter_forward()
    fill_second_halves(indicator)
    return indicator


def _patches(mesh: Any) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
    """The global vertices in each owned vertex's patch, as compressed rows."""
    vertex_map, numbers = mesh.topology.index_map(0), global_vertices(mesh)
    owned, entries, start = vertex_map.size_local, [], 0
    for part in parts(mesh):
        rows = start + np.arange(part.num_owned)
        entries.append((rows[:, None], numbers[part.vertices()[: part.num_owned]], 1.0))
        start += part.num_owned
    incidence = linalg.sparse_matrix(mesh.comm, (start, owned), entries)
    ring = incidence.transposeMatMult(incidence)

    boundary = edge_vertices(mesh)[boundary_edges(mesh)]
    widen = on_any_rank(vertex_map, boundary)[:owned]
    offsets, members, _ = ring.getValuesCSR()
    widen |= np.diff(offsets) < _SMALLEST_PATCH
    rows = np.repeat(np.arange(owned), np.diff(offsets))
    steps = [(np.arange(owned), numbers[:owned], 1.0), (rows, members, widen[rows].astype(float))]
    return linalg.sparse_matrix(mesh.comm, (owned, owned), steps).matMult(ring).getValuesCSR()[:2]


def _fetch(
    mesh: Any, data: NDArray[Any], wanted: NDArray[np.integer]
) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """Extend the owned vertices' rows by those of other ranks, and find the wanted ones there."""
    comm = mesh.comm
    start, stop = mesh.topology.index_map(0).local_range
    remote = (wanted < start) | (wanted >= stop)
    ghosts, position = np.unique(wanted[remote], return_inverse=True)
    requests = comm.alltoall(np.split(ghosts, np.searchsorted(ghosts, comm.allgather(stop)[:-1])))
    replies = comm.alltoall([data[request - start] for request in requests])
    rows = wanted.astype(np.intp) - start
    rows[remote] = len(data) + position
    return np.vstack([data, *replies]), rows


def _fit(centres: NDArray[Any], patches: NDArray[Any]) -> NDArray[Any]:
    """The Hessians of the fitted polynomials. Rows of both arguments are (x, y, w, w_x, w_y)."""
    offsets = (patches[..., :2] - centres[:, None, :2]).real
    # In coordinates that make each patch round and of unit size, stretching changes nothing.
    stretch = np.linalg.cholesky(offsets.transpose(0, 2, 1) @ offsets / offsets.shape[1])
    shrink = np.linalg.inv(stretch)
    monomials = monomial_values(4, offsets @ shrink.transpose(0, 2, 1))

    # Fit what is left after the tangent plane at the centre, which is far smaller.
    rise = patches[..., 2] - centres[:, None, 2] - (offsets @ centres[:, 3:, None])[..., 0]
    slopes = (patches[..., 3:] - centres[:, None, 3:]) @ stretch
    gram = monomials.transpose(0, 2, 1) @ monomials
    moments = monomials.transpose(0, 2, 1) @ np.concatenate([rise[..., None], slopes], axis=2)
    normal, rhs = _VALUE_WEIGHT * gram, _VALUE_WEIGHT * moments[..., 0]
    for axis, raised in enumerate(_RAISED):
        normal[:, raised[:, None], raised] += gram[:, : len(raised), : len(raised)]
        rhs[:, raised] += moments[:, : len(raised), 1 + axis]
    normal[:, 10:, 10:] += _RIDGE * patches.shape[1] * np.eye(5)
    if patches.shape[1] < 4:  # A lone triangle has nine data for a cubic's ten coefficients.
        normal[:, 6:10, 6:10] += 1e-9 * np.eye(4)
    coefficients = np.linalg.solve(normal, rhs[..., None])[..., 0]
    return shrink.transpose(0, 2, 1) @ coefficients[:, [[3, 4], [4, 5]]] @ shrink
