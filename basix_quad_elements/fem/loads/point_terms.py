"""Terms of a form that are an integrand's value at a point.

In UFL such a term is a cell integral whose metadata holds its cell and its reference coordinates,
so `derivative`, `action` and their like carry it along. Before a form is compiled, the terms that
differ only in places, numbers and constants become one integral over their cells, with one kernel
(`compiler.point_loop`). Those differences are data, so a new position compiles nothing.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from itertools import count
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms import extract_elements
from ufl.classes import Expr, Label, ScalarValue

from basix_quad_elements.compiler.jets import as_tensor
from basix_quad_elements.compiler.point_loop import BASE, NODES, POINT, FirstRows
from basix_quad_elements.compiler.quadrature import MAX_QUADRATURE_DEGREE
from basix_quad_elements.elements import family_of
from basix_quad_elements.fem.evaluation.user_data import as_stored
from basix_quad_elements.fem.loads.expression_patterns import Datum, pattern_of, with_data
from basix_quad_elements.fem.loads.form_sums import LazySum
from basix_quad_elements.mesh.parts import cell_of, coordinate_element, mesh_of
from basix_quad_elements.mesh.point_location import lagrange_element, locate_points, pull_back
from basix_quad_elements.shapes.geometry import Geometry

#: A constant's length is compiled in. That of the rows is a power of this, so it seldom changes.
_GROWTH = 16
_SHORTEST = _GROWTH**3


def point_terms(integrand: Expr, mesh: Mesh, x: NDArray[np.float64]) -> ufl.Form:
    """The sum of an integrand's values at some points, which all ranks give alike. Collective.

    On a mixed mesh a point belongs to one of DOLFINx's triangles, the one that `evaluate` takes.
    """
    cells = locate_points(mesh, x)
    mine, places = cells >= 0, np.zeros((len(x), 3))
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells[mine]], :2]
    geometry = Geometry(coordinate_element(mesh.ufl_domain()), nodes)
    places[mine, 0] = mesh.topology.index_map(2).local_range[0] + cells[mine].astype(np.int64)
    places[mine, 1:] = pull_back(geometry.cell, geometry, x[mine])
    mesh.comm.Allreduce(MPI.IN_PLACE, places)
    terms = (integrand * ufl.dx(mesh, metadata={POINT: tuple(p)}) for p in places.tolist())
    return LazySum(*terms)


def is_point_term(integral: ufl.Integral) -> bool:
    """Whether an integral stands for its integrand's value at a point."""
    return POINT in integral.metadata()


def has_point_terms(form: object) -> bool:
    """Whether something is a form with such an integral."""
    return isinstance(form, ufl.Form) and any(map(is_point_term, form.integrals()))


class _Term(NamedTuple):
    integrand: Expr
    place: tuple[float, float, float]
    data: list[Datum]


class GatheredForm:
    """A form whose point terms have been made ordinary integrals.

    Args:
        form: A form with point terms. Its other cell integrals share their `subdomain_data`.
        dtype: The scalar type that it will be compiled for.

    Attributes:
        form: What DOLFINx is to compile.
    """

    def __init__(self, form: ufl.Form, dtype: np.dtype) -> None:
        alike: dict[Hashable, list[_Term]] = defaultdict(list)
        for integral in filter(is_point_term, form.integrals()):
            pattern, data = pattern_of(integral.integrand())
            term = _Term(integral.integrand(), integral.metadata()[POINT], data)
            alike[integral.ufl_domain(), pattern].append(term)
        mesh = mesh_of(next(filter(is_point_term, form.integrals())).ufl_domain())
        if any(integral.ufl_domain() != mesh.ufl_domain() for integral in form.integrals()):
            raise ValueError("a form's integrals and its point loads must be on the same mesh")
        groups = [_Group(mesh, terms, dtype) for terms in alike.values()]

        length = _SHORTEST
        while length < sum(group.size for group in groups):
            length *= _GROWTH
        self._rows = fem.Constant(mesh, np.zeros(length, dtype))
        self._sources: list[tuple[int, fem.Constant]] = []
        V, start = fem.functionspace(mesh, ("DG", 0, (2,))), 0
        others = [integral for integral in form.integrals() if not is_point_term(integral)]
        cells = _cells_by_tag(others)
        tags = count(max((tag for tag, _ in cells), default=0) + 1)
        for group, tag in zip(groups, tags, strict=False):
            self._sources += group.store(self._rows, start)
            others.append(group.integral(V, self._rows, start, tag))
            cells.append((tag, np.unique(group.cells)))
            start += group.size
        self.form = ufl.Form(
            [i.reconstruct(subdomain_data=cells) if _is_on_cells(i) else i for i in others]
        )

    def following_constants(self, compiled: fem.Form) -> fem.Form:
        """The compiled form, made to notice new values of the constants that went into its rows."""
        return _RefreshedForm(compiled, self._refresh) if self._sources else compiled

    def _refresh(self) -> None:
        rows = self._rows.value
        for start, constant in self._sources:
            values = constant.value
            rows[start : start + values.size] = values.ravel()


class _RefreshedForm(fem.Form):
    """DOLFINx reads `_cpp_object` each time that it packs a form's constants."""

    def __init__(self, form: fem.Form, refresh: Callable[[], None]) -> None:
        super().__init__(form._cpp_object, form.ufcx_form, form.code, form.module)
        self._refresh = refresh

    @property
    def _cpp_object(self) -> Any:
        self._refresh()
        return self._compiled

    @_cpp_object.setter
    def _cpp_object(self, compiled: Any) -> None:
        self._compiled = compiled


class _Group:
    """Terms of one pattern.

    Attributes:
        cells: Those of the points that this rank owns, in ascending order.
        size: The length of the rows of all ranks' points, which is the same on each rank.
    """

    def __init__(self, mesh: Mesh, terms: list[_Term], dtype: np.dtype) -> None:
        self._mesh, self._dtype, self._sample = mesh, dtype, terms[0]
        self._lagrange = _interpolating_element(mesh, self._sample.integrand)
        # A constant that all the terms share stays what it is.
        self._columns = [
            i
            for i, datum in enumerate(self._sample.data)
            if isinstance(datum, ScalarValue) or any(t.data[i] is not datum for t in terms)
        ]
        sizes = [int(np.prod(self._sample.data[i].ufl_shape)) for i in self._columns]
        self._offsets = np.cumsum([0, *sizes]).tolist()
        self._num_parameters = max(self._offsets[-1], 1)
        # Without a spare node FFCx could take a table for that of a quadrature element.
        self._nodes = np.vstack([self._lagrange.points, [0.3, 0.2]])
        self._width = 1 + len(self._nodes) + self._num_parameters
        self.size = len(terms) * self._width

        first, end = mesh.topology.index_map(2).local_range
        self._owned = sorted((t for t in terms if first <= t.place[0] < end), key=lambda t: t.place)
        self.cells = np.array([t.place[0] - first for t in self._owned], dtype=np.int32)

    def store(self, rows: fem.Constant, start: int) -> list[tuple[int, fem.Constant]]:
        """Write the points' rows, and tell where the values of constants belong."""
        if not self._owned:
            return []
        table = rows.value[start : start + len(self.cells) * self._width].reshape(-1, self._width)
        table[:-1, 0] = self.cells[1:] == self.cells[:-1]
        reference = np.array([term.place[1:] for term in self._owned])
        table[:, 1 : len(self._nodes)] = self._lagrange.tabulate(0, reference)[0, ..., 0]
        sources: list[tuple[int, fem.Constant]] = []
        for i, offset in zip(self._columns, self._offsets, strict=False):
            column, data = 1 + len(self._nodes) + offset, [term.data[i] for term in self._owned]
            if isinstance(data[0], ScalarValue):
                table[:, column] = as_stored(np.array([d.value() + 0.0 for d in data]), self._dtype)
            else:
                sources += zip(count(start + column, self._width), data, strict=False)
        return sources

    def integral(
        self, V: fem.FunctionSpace, rows: fem.Constant, start: int, tag: int
    ) -> ufl.Integral:
        """The integral that stands for all the terms, whose rows begin at `start`."""
        first = FirstRows(V, dtype=self._dtype)
        first.rows = rows
        first.parameters = fem.Constant(self._mesh, np.zeros(self._num_parameters, self._dtype))
        cells, places = np.unique(self.cells, return_index=True)
        digits = np.column_stack(np.divmod(start + places * self._width, BASE))
        first.x.array.reshape(-1, 2)[V.dofmap.list[cells, 0]] = digits

        offsets = dict(zip(self._columns, self._offsets, strict=False))

        def parameter(i: int, datum: Datum) -> Expr:
            if i not in offsets:
                return datum
            size = int(np.prod(datum.ufl_shape))
            entries = [first.parameters[offsets[i] + k] for k in range(size)]
            is_real = isinstance(datum, ufl.classes.RealValue)
            return ufl.real(entries[0]) if is_real else as_tensor(entries, datum.ufl_shape)

        # This factor is one. It has DOLFINx pass the rows, though FFCx never sees their entries.
        one = ufl.conditional(ufl.ge(ufl.real(first[0]), -1), 1.0, 0.0)
        one += ufl.diff(rows[0], ufl.classes.Variable(ufl.as_ufl(1.0), Label(0)))
        integrand = with_data(self._sample.integrand, parameter)
        integrand *= one / abs(ufl.JacobianDeterminant(self._mesh))
        rule = {
            NODES: len(self._nodes),
            "quadrature_rule": "custom",
            "quadrature_degree": MAX_QUADRATURE_DEGREE,
            "quadrature_points": self._nodes.tolist(),
            "quadrature_weights": [1.0] * len(self._nodes),
        }
        return ufl.Integral(integrand, "cell", self._mesh.ufl_domain(), tag, rule, None)


def _interpolating_element(mesh: Mesh, integrand: Expr) -> basix.finite_element.FiniteElement:
    """A Lagrange element that contains the geometry and the stock fields of an integrand."""
    pending = [mesh.ufl_domain().ufl_coordinate_element(), *extract_elements(integrand)]
    degree, is_macro = 1, False
    while pending:
        element = pending.pop()
        if element.sub_elements:
            pending += element.sub_elements
        elif element.is_quadrature:
            raise ValueError("a quadrature function has no values between its points; project it")
        elif not family_of(element):
            degree = max(degree, element.embedded_superdegree)
            is_macro |= element.polyset_type == basix.PolysetType.macroedge
    return lagrange_element(cell_of(mesh.ufl_domain()), degree, is_macro)


def _is_on_cells(integral: ufl.Integral) -> bool:
    return integral.integral_type() == "cell"


def _cells_by_tag(integrals: list[ufl.Integral]) -> list[tuple[int, NDArray[np.int32]]]:
    """The cells of each tag that some integrals use, as DOLFINx takes them in place of tags."""
    on_cells = list(filter(_is_on_cells, integrals))
    used = {tag for i in on_cells for tag in np.ravel(i.subdomain_id()).tolist()}
    numbers = sorted(tag for tag in used if not isinstance(tag, str))
    tags = {id(i.subdomain_data()): i.subdomain_data() for i in on_cells}
    tags.pop(id(None), None)
    if len(tags) > 1:
        raise ValueError("the cell integrals of a form must share one subdomain_data")
    found = dict(
        get_integration_domains(fem.IntegralType.cell, next(iter(tags.values()), None), numbers)
    )
    return [(tag, found.get(tag, np.zeros(0, dtype=np.int32))) for tag in numbers]
