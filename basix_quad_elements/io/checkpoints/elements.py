"""Elements in the words of a checkpoint's header, and what they cost to build."""

from collections.abc import Iterable, Iterator
from math import prod
from typing import Any

import basix
import basix.ufl
from basix.ufl import _ElementBase
from numpy.typing import DTypeLike

from basix_quad_elements.elements import family_of, physical_element
from basix_quad_elements.io.checkpoints.header import listed, typed
from basix_quad_elements.io.checkpoints.limits import ELEMENT_BYTES, LimitError
from basix_quad_elements.shapes.families import family_named

#: Basix and DOLFINx 0.11 take 80 bytes for each entry of an element's DoFs × DoFs matrices (Q20 and
#: Q30), and 3,600 for each copy in a vector (100,000 of Q1). These are the next powers of two.
_BYTES_PER_ENTRY, _BYTES_PER_COPY = 128, 4096

type Description = dict[str, Any]


def describe(element: _ElementBase) -> Description:
    """An element in the words of the format, which hold on every type of cell."""
    if element.is_mixed:
        return {"family": "mixed", "parts": [describe(part) for part in element.sub_elements]}
    if element.sub_elements:
        shape = [int(size) for size in element.block_shape]
        return describe(scalar_of(element)) | {"shape": shape, "symmetric": element.is_symmetric}
    if family := family_of(element):
        return {"family": family.name, "degree": family.degree}
    if not _is_plain_lagrange(element):
        raise NotImplementedError(
            f"a checkpoint cannot hold {element}; it takes this package's elements, Lagrange and "
            "DG, so interpolate into one of those"
        )
    return {
        "family": "lagrange",
        "degree": element.degree,
        "discontinuous": element.discontinuous,
        "variant": element.lagrange_variant.name,
    }


def check_descriptions(descriptions: Iterable[Description]) -> None:
    """Raise unless elements are well described and within the limit. Nothing is built."""
    distinct = {repr(description): description for description in descriptions}
    costs = [(_cost(part), part) for each in distinct.values() for part in _parts(each)]
    if sum(cost for cost, _ in costs) > ELEMENT_BYTES:
        largest = max(costs, key=lambda pair: pair[0])[1]
        raise LimitError(
            f"its elements would take more memory than the limit of {ELEMENT_BYTES >> 20} MiB; "
            f"the largest of {len(costs)} is {largest!r:.200}"
        )


def row_width(description: Description, cell_name: str, real: DTypeLike, halved: bool) -> int:
    """The number of DoFs in a cell's row. `halved` is for the quadrilaterals of a mixed mesh."""
    width = 0
    for part in _parts(description):
        is_lagrange = part["family"] == "lagrange"
        # A mixed mesh has the triangle's Lagrange element, in variants that a quadrilateral lacks.
        element = build(part, "triangle" if halved and is_lagrange else cell_name, real)
        if is_lagrange and not _is_plain_lagrange(scalar_of(element)):
            raise ValueError(f"it has an unknown element, {part!r:.200}")
        if not (halved and is_lagrange):
            width += element.dim
        elif lives_on_halves(element):
            width += 2 * element.dim
        else:
            width += element.block_size * (part["degree"] + 1) ** 2
    return width


def build(description: Description, cell_name: str, real: DTypeLike) -> _ElementBase:
    """The inverse of `describe`."""
    if description["family"] == "mixed":
        return basix.ufl.mixed_element([build(p, cell_name, real) for p in description["parts"]])
    if description["family"] == "lagrange":
        element = basix.ufl.element(
            "P",
            cell_name,
            description["degree"],
            basix.LagrangeVariant[description["variant"]],
            discontinuous=description["discontinuous"],
            dtype=real,
        )
    else:
        family = family_named(description["family"], description["degree"])
        element = physical_element(family, cell_name, real)
    if "shape" not in description:
        return element
    shape = tuple(description["shape"])
    return basix.ufl.blocked_element(element, shape, description["symmetric"] or None)


def scalar_of(element: _ElementBase) -> _ElementBase:
    """The element that a vector or a tensor has copies of, or else the element itself."""
    return element.sub_elements[0] if element.sub_elements else element


def _is_plain_lagrange(element: _ElementBase) -> bool:
    """Whether DOLFINx lists a cell's DoFs of a stock element in Basix's order, with no signs."""
    if element.family_name != "P" or element.is_real:
        return False
    stock = element.basix_element
    return stock.dof_transformations_are_permutations and not len(stock.dof_ordering)


def lives_on_halves(element: _ElementBase) -> bool:
    """Whether a mixed mesh has an element on the halves of its quadrilaterals, as most Lagrange."""
    scalar = scalar_of(element)
    return not family_of(scalar) and scalar.degree > (0 if scalar.discontinuous else 1)


def _parts(description: Description) -> Iterator[Description]:
    """The elements in a description that are not mixed."""
    if typed(description, "family", str) != "mixed":
        yield description
    elif parts := listed(description, "parts", dict):
        for part in parts:
            yield from _parts(part)
    else:
        raise ValueError("a mixed element has no parts")


def _cost(part: Description) -> int:
    """A bound on the bytes that an element takes, whatever the mesh."""
    degree, shape = typed(part, "degree", int), []
    if "shape" in part:
        shape = listed(part, "shape", int)
        is_square = len(shape) == 2 and shape[0] == shape[1]
        is_symmetric = typed(part, "symmetric", bool)
        if len(shape) > 32 or min(shape, default=1) < 1 or (is_symmetric and not is_square):
            raise ValueError(f"an element has the impossible shape {shape!r:.80}")
    if part["family"] != "lagrange":
        family_named(part["family"], degree)
    elif degree < (0 if typed(part, "discontinuous", bool) else 1):
        raise ValueError(f"a Lagrange element has the degree {degree}")
    elif typed(part, "variant", str) not in basix.LagrangeVariant.__members__:
        raise ValueError(f"it has an unknown element, {part!r:.200}")
    dofs = (degree + 1) ** 2
    return _BYTES_PER_ENTRY * dofs**2 + (_BYTES_PER_COPY + 16 * dofs) * prod(shape)
