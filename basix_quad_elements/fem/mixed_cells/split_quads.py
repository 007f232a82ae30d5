"""Restate forms and expressions of a mixed mesh on its halves and triangles, all at once.

This serves what the parts cannot: edges between two cells of any types, stock elements, and points
that are given on the reference triangle. The stand-in has the mixed mesh's own topology. Each of
its cells has nodes of its own, whose unused z coordinates tell compiler/halves.h the rest: the x
and y of a half's fourth vertex, and then the bulges of its quadrilateral's other two edges.

Each cell also has a code. That is 0 for a triangle and 1 or 2 for a first or second half, plus
4 · 2^e for each edge e of the true cell that runs against its DoFs. At degrees 2 and 3 no node is
left for it, so it takes the last six bits of the third z. For a bulge those are round-off.
"""

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import DTypeLike, NDArray
from ufl.classes import Expr

from basix_quad_elements.compiler.halves import element_on_halves
from basix_quad_elements.elements import family_of
from basix_quad_elements.fem.dofs import cell_dofs, on_true_cells, unrolled
from basix_quad_elements.fem.mixed_cells.form_transfer import (
    Restatement,
    element_on,
    stand_in,
    with_scalars,
)
from basix_quad_elements.mesh.parts import (
    Part,
    boundary_edges,
    coordinate_element,
    diagonals,
    parts,
)
from basix_quad_elements.mesh.record import record_of

_DIMENSIONS = {"cell": 2, "exterior_facet": 1, "interior_facet": 1, "vertex": 0, "ridge": 0}
_CODE_BITS = 6


class OnHalves(Restatement):
    """Restates things of a mixed mesh on its halves. Collective.

    Args:
        mesh: The mixed mesh.
        dtype: The scalar type that they will be compiled for.
    """

    def __init__(self, mesh: Mesh, dtype: DTypeLike) -> None:
        stand_ins = record_of(mesh).stand_ins
        if "halves" not in stand_ins:
            stand_ins["halves"] = _new_stand_in(mesh)
        super().__init__(mesh, stand_ins["halves"])
        self._dtype = dtype
        self._sizes: dict[type, fem.Function] = {}

    def stands_for(self, mesh: Mesh) -> bool:
        """Whether this is the stand-in of a mesh."""
        return mesh.ufl_domain() == self._original.ufl_domain()

    def refresh(self) -> None:
        """Take the mixed mesh's nodes as they now stand."""
        geometry, (quadrilaterals, _) = self._original.geometry, parts(self._original)
        x = self.mesh.geometry.x.reshape(*geometry.dofmaps[0].shape, 3)
        x[..., :2] = geometry.x[geometry.dofmaps[0], :2]
        first, second = quadrilaterals.pieces.T
        x[first, :2, 2], x[second, :2, 2] = x[second, 0, :2], x[first, 0, :2]
        if count := 4 * (coordinate_element(self._original.ufl_domain()).degree - 1):
            bulges = quadrilaterals.geometry().bulges.reshape(-1, 2, count)
            codes = _code_bits(self.mesh) % 2**_CODE_BITS
            x[quadrilaterals.pieces, 2 : 2 + count, 2] = bulges[:, ::-1]
            bits = _code_bits(self.mesh)
            bits[:] = bits >> _CODE_BITS << _CODE_BITS | codes
        for quantity, u in self._sizes.items():
            for part in parts(self._original):
                dofs = u.function_space.dofmap.list[part.pieces, 0]
                u.x.array[dofs] = _SIZES[quantity](part)[:, None]

    def _geometry(self, quantity: Expr) -> Expr:
        """The size of a cell is that of the true cell. Lengths are those between its vertices."""
        if type(quantity) not in _SIZES:
            return super()._geometry(quantity)
        size = fem.Function(fem.functionspace(self.mesh, ("DG", 0)), dtype=self._dtype)
        self._sizes[type(quantity)] = size
        return size

    def _element_and_dofs(
        self, V: fem.FunctionSpace
    ) -> tuple[ufl.AbstractFiniteElement, NDArray[np.int32]]:
        def change(element: ufl.AbstractFiniteElement) -> ufl.AbstractFiniteElement:
            family = family_of(element)
            return element_on_halves(family, np.dtype(element.dtype)) if family else element

        return with_scalars(V.ufl_element(), change), _true_cell_dofs(V)

    def _entities(
        self, kind: str, tag: int | str, tags: MeshTags | None, with_diagonals: bool
    ) -> NDArray[np.int32]:
        if isinstance(tags, list):
            return np.array(dict(tags).get(tag, []), dtype=np.int32).ravel()
        mesh, dim = self._original, _DIMENSIONS[kind]
        mesh.topology.create_connectivity(dim, 2)
        mesh.topology.create_connectivity(2, dim)
        chosen = np.arange(mesh.topology.index_map(dim).size_local)
        chosen = chosen if tags is None else np.intersect1d(chosen, tags.find(tag))
        if kind == "cell":
            pieces = [part.pieces[np.isin(part.cells, chosen)].ravel() for part in parts(mesh)]
            chosen = np.sort(np.concatenate(pieces))
        elif kind == "exterior_facet":
            chosen = np.intersect1d(chosen, boundary_edges(mesh))
        elif kind == "interior_facet" and not with_diagonals:
            chosen = np.setdiff1d(chosen, diagonals(mesh))
        return cpp.fem.compute_integration_domains(
            fem.IntegralType[kind], mesh.topology._cpp_object, chosen.astype(np.int32)
        )


def _new_stand_in(mesh: Mesh) -> Mesh:
    rows = mesh.geometry.dofmaps[0]
    nodes = np.arange(rows.size, dtype=np.int32).reshape(rows.shape)
    halves = stand_in(mesh, mesh.topology._cpp_object, nodes, nodes.size)
    codes = _code_bits(halves)
    for part, kinds in zip(parts(mesh), ([1, 2], [0]), strict=True):
        against = (part.edge_signs() < 0) @ (4 << np.arange(part.cell.num_vertices))
        codes[part.pieces] = against[:, None] + kinds
    return halves


def _code_bits(halves: Mesh) -> NDArray[np.unsignedinteger]:
    """A view of each cell's third z as an integer."""
    x = halves.geometry.x
    return x.view(f"u{x.itemsize}")[2 :: halves.geometry.dofmaps[0].shape[1], 2]


def _true_cell_dofs(V: fem.FunctionSpace) -> NDArray[np.int32]:
    """The DoFs that act on each half and triangle. A triangle repeats its last to fill the row."""
    element = V.ufl_element()
    if element.is_mixed:
        return np.hstack([_true_cell_dofs(V.sub(i)) for i in range(element.num_sub_elements)])
    if not on_true_cells(element):
        return unrolled(V.dofmap.list, V.dofmap.bs)
    blocks = parts(V.mesh)
    tables = [cell_dofs(V, part, element_on(part.cell.name, element)) for part in blocks]
    dofs = np.empty((len(V.dofmap.list), tables[0].shape[1]), dtype=np.int32)
    for part, table in zip(blocks, tables, strict=True):
        dofs[part.pieces] = table[:, None, np.minimum(np.arange(dofs.shape[1]), table.shape[1] - 1)]
    return dofs


def _edge_lengths(part: Part) -> NDArray[np.float64]:
    ends = part.coordinates()[:, part.cell.edges]
    return np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2)


def _diameters(part: Part) -> NDArray[np.float64]:
    x = part.coordinates()
    return np.linalg.norm(x[:, None] - x[:, :, None], axis=3).max(axis=(1, 2))


_SIZES = {
    ufl.CellDiameter: _diameters,
    ufl.CellVolume: lambda part: abs(part.geometry().signed_areas),
    ufl.MinCellEdgeLength: lambda part: _edge_lengths(part).min(axis=1),
    ufl.MaxCellEdgeLength: lambda part: _edge_lengths(part).max(axis=1),
}
