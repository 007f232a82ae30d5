"""Forces as the work that they do on affine functions."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from basix_quad_elements.elements import family_of
from basix_quad_elements.fem.affine import affine_dofs
from basix_quad_elements.mesh.parts import vertex_coordinates
from basix_quad_elements.rows import all_rows


class Forces(NamedTuple):
    """Forces and couples at some points, the same on every rank.

    Attributes:
        points: Where they act.
        work: Their work on 1, x − x_p and y − y_p in each component, (points, components, 3).
    """

    points: NDArray[np.float64]
    work: NDArray[np.inexact]


def on_jets(points: NDArray[np.float64], jets: NDArray[np.inexact], is_vector: bool) -> Forces:
    """The forces that work on a function's jets at some points."""
    jets = jets.reshape(-1, 3)
    work = jets[:, 1:, None] * [1, 0, 0] if is_vector else jets[:, None]
    return Forces(points.reshape(-1, 2), work)


def on_dofs(V: fem.FunctionSpace, amounts: NDArray[np.inexact]) -> Forces:
    """The forces that work on the owned entries of `u.x.array`. Collective."""
    if family_of(V.ufl_element()):
        dofs, vertices, affine = affine_dofs(V)
        points = vertex_coordinates(V.mesh)[vertices]
    else:
        dofs, points, affine = _nodal_dofs(V)
    acting = np.isin(dofs, np.flatnonzero(amounts))
    mine = Forces(points[acting], amounts[dofs[acting], None, None] * affine[acting])
    return all_rows(V.mesh.comm, mine)


def has_rigid_body_modes(V: fem.FunctionSpace) -> bool:
    """Whether a field is a deflection or a vector in the plane, on DoFs that `on_dofs` knows."""
    element = V.ufl_element()
    if family := family_of(element):
        return bool(family.dofs[0])
    if V.mesh.geometry.dim != 2 or tuple(V.value_shape) not in [(), (2,)]:
        return False
    if element.is_real or element.is_quadrature or element.discontinuous:
        return False
    scalar = element.basix_element
    return scalar.interpolation_is_identity and scalar.map_type == basix.MapType.identity


def _nodal_dofs(
    V: fem.FunctionSpace,
) -> tuple[NDArray[np.int32], NDArray[np.float64], NDArray[np.float64]]:
    """What `affine_dofs` gives, for a Lagrange space and with positions in place of vertices."""
    size, alone = V.value_size, V.collapse()[0] if len(V.component()) else V
    nodes = alone.dofmap.list
    entries = V.dofmap.list[..., None] * V.dofmap.bs + np.arange(V.dofmap.bs)
    points = alone.tabulate_dof_coordinates()[:, :2].astype(np.float64)
    dofs = np.empty((len(points), size), dtype=np.int32)
    dofs[nodes] = entries.reshape(*nodes.shape, size)
    affine = np.tile(np.eye(size)[:, :, None] * [1, 0, 0], (len(points), 1, 1))
    return dofs.ravel(), points.repeat(size, axis=0), affine
