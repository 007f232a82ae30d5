"""Interpolation between meshes: a mesh and its submesh, or two that do not match."""

import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_quad_elements.elements import family_of, is_physical
from basix_quad_elements.fem.evaluation.in_cells import values_in_cells
from basix_quad_elements.fem.evaluation.user_data import Pointwise, require_size
from basix_quad_elements.fem.interpolation.functionals import stencil
from basix_quad_elements.fem.interpolation.interpolate import interpolate_field, owned_cells
from basix_quad_elements.mesh.cell_tree import CellTree, depths
from basix_quad_elements.mesh.checks import check_mesh
from basix_quad_elements.mesh.parts import coordinate_element, edge_bulges, in_space
from basix_quad_elements.parallel import local_size, shared_errors
from basix_quad_elements.shapes.geometry import Geometry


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


def padding_for(mesh: Mesh, padding: float) -> float:
    """Add how far a curved edge can leave the box of its cell's nodes. Collective."""
    if coordinate_element(mesh.ufl_domain()).degree == 1:
        return padding
    # The factor is the Lebesgue constant of five equispaced points, less 1.
    largest = mesh.comm.allreduce(abs(edge_bulges(mesh)).max(initial=0), MPI.MAX)
    return padding + 1.25 * float(largest)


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
    x = data.dest_points.reshape(-1, 3)[:, :2]
    with shared_errors(comm):
        found = values_in_cells(source, x, data.dest_cells)
    if coordinate_element(source.function_space.mesh.ufl_domain()).degree > 1:
        _correct_in_slivers(source, x, data.dest_cells, found)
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


def _correct_in_slivers(
    u: fem.Function, x: NDArray[np.floating], cells: NDArray[np.int32], values: NDArray[np.inexact]
) -> None:
    """Evaluate anew where DOLFINx took a curved cell for its nodes' convex hull. Collective."""
    mesh = u.function_space.mesh
    tree, nodes = CellTree(mesh), mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :2]
    outside = depths(Geometry(coordinate_element(mesh.ufl_domain()), nodes), x) < -tree.slack
    shares = mesh.comm.allgather(x[outside])
    strays = np.vstack(shares).astype(np.float64)
    points, holders, depth = tree.near(mesh, strays)
    points, holders = points[depth >= -tree.slack], holders[depth >= -tree.slack]
    totals = np.zeros((len(strays), 1 + values.shape[1]), values.dtype)
    totals[points, 0], totals[points, 1:] = 1, values_in_cells(u, strays[points], holders)
    start = sum(map(len, shares[: mesh.comm.rank]))
    counts, sums = np.hsplit(mesh.comm.allreduce(totals)[start : start + outside.sum()], [1])
    values[outside] = np.divide(sums, counts, out=values[outside], where=counts != 0)


def _sample_points(V: fem.FunctionSpace, cells: NDArray[np.int32]) -> list[NDArray[np.float64]]:
    if (family := family_of(V.ufl_element())) is None:
        raise NotImplementedError(
            "non-matching interpolation into a mixed or vector-valued space of these elements is "
            "not supported; interpolate each .sub(i)"
        )
    chosen, degree = owned_cells(V.mesh, cells), coordinate_element(V.mesh.ufl_domain()).degree
    return [stencil(family, part.cell, degree).points(part, some) for part, some in chosen]
