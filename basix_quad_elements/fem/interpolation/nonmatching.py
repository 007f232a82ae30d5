"""Interpolation between meshes: a mesh and its submesh, or two that do not match."""

import warnings

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from basix_quad_elements.elements import family_of, is_physical
from basix_quad_elements.fem.evaluation.in_cells import values_in_cells
from basix_quad_elements.fem.evaluation.user_data import Pointwise, require_size
from basix_quad_elements.fem.interpolation.functionals import stencil
from basix_quad_elements.fem.interpolation.interpolate import interpolate_field, owned_cells
from basix_quad_elements.mesh.checks import check_mesh
from basix_quad_elements.mesh.parts import coordinate_element, in_space
from basix_quad_elements.parallel import local_size, shared_errors


def interpolate_matched_cells(
    u: fem.Function, source: fem.Function, source_cells: NDArray[np.int32], cells: NDArray[np.int32]
) -> None:
    """Interpolate from a function on another mesh, whose cells pair up with ours."""
    mesh = u.function_space.mesh
    check_mesh(mesh.ufl_domain())
    partner = np.full(local_size(mesh.topology.index_map(2)), -1, dtype=np.int32)
    partner[cells] = source_cells

    def values(targets: NDArray[np.int32], x: NDArray[np.float64]) -> NDArray[np.inexact]:
        flat = values_in_cells(source, x.reshape(-1, 2), np.repeat(partner[targets], x.shape[1]))
        return flat.reshape(*x.shape[:2], flat.shape[1])

    interpolate_field(u, Pointwise(values), cells)


def interpolation_data(
    V_to: fem.FunctionSpace, V_from: fem.FunctionSpace, cells: NDArray[np.int32], padding: float
) -> dolfinx.geometry.PointOwnershipData:
    """Find which cells of another mesh hold the points that our elements sample."""
    check_mesh(V_to.mesh.ufl_domain())
    x = np.vstack([points.reshape(-1, 2) for points in _sample_points(V_to, cells)])
    return dolfinx.geometry.determine_point_ownership(
        V_from.mesh, in_space(V_from.mesh, x), padding
    )


def interpolate_nonmatching(
    u: fem.Function,
    source: fem.Function,
    cells: NDArray[np.int32],
    data: dolfinx.geometry.PointOwnershipData,
) -> None:
    """Evaluate `source` where `data` says, send the values back, and interpolate them."""
    V, comm = u.function_space, u.function_space.mesh.comm
    require_size(source.function_space.value_size, V.value_size)
    with shared_errors(comm):
        found = values_in_cells(source, data.dest_points.reshape(-1, 3)[:, :2], data.dest_cells)
    askers, holders = np.asarray(data.dest_owner), np.asarray(data.src_owner)
    values = np.zeros((len(holders), V.value_size), dtype=found.dtype)
    for rank, reply in enumerate(
        comm.alltoall([found[askers == rank] for rank in range(comm.size)])
    ):
        values[holders == rank] = reply

    if not is_physical(V.ufl_element()):
        u.interpolate(lambda _: np.ascontiguousarray(values.T), cells)
        return
    shapes = [points.shape[:2] for points in _sample_points(V, cells)]
    ends = np.cumsum([cells * points for cells, points in shapes])
    if comm.allreduce(int(ends[-1] != len(values))):
        raise ValueError("the interpolation data was made for another space or other cells")
    if missed := comm.allreduce(int((holders < 0).sum())):
        warnings.warn(
            f"{missed} sample points lie outside the other mesh and count as zero, which spoils "
            "the DoFs near them; give create_interpolation_data more padding, or fewer cells",
            stacklevel=3,
        )
    by_part = iter(np.split(values, ends[:-1]))
    interpolate_field(
        u, Pointwise(lambda _, x: next(by_part).reshape(*x.shape[:2], V.value_size)), cells
    )


def _sample_points(V: fem.FunctionSpace, cells: NDArray[np.int32]) -> list[NDArray[np.float64]]:
    if (family := family_of(V.ufl_element())) is None:
        raise NotImplementedError(
            "non-matching interpolation into a mixed or vector-valued space of these elements is "
            "not supported; interpolate each .sub(i)"
        )
    chosen, degree = owned_cells(V.mesh, cells), coordinate_element(V.mesh.ufl_domain()).degree
    return [stencil(family, part.cell, degree).points(part, some) for part, some in chosen]
