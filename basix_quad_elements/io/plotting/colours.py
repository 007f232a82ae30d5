"""Which colours a picture gives to which values."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

type Limits = tuple[float | None, float | None]

#: A field is signed if its lesser sign reaches this share of its greater. Less is undershoot.
_SIGNED = 0.02
#: Values that differ by fewer units of round-off than this get one colour.
_NOISE = 100
_DIVERGING = "RdBu_r"


class ColourScale(NamedTuple):
    """A colour map, its limits, and the ends of its bar at which values pass them."""

    cmap: Any
    low: float
    high: float
    extend: str


def checked_limits(limits: Limits | None) -> Limits:
    """Take None, or a rising pair in which None stands for the field's own extreme."""
    pair = (None, None) if limits is None else tuple(limits) if np.iterable(limits) else ()
    given = [limit for limit in pair if limit is not None]
    is_pair = len(pair) == 2 and all(isinstance(n, Real) and np.isfinite(float(n)) for n in given)
    if not is_pair or (len(given) == 2 and given[0] >= given[1]):
        raise ValueError(
            f"limits must be (low, high), finite and rising; either may be None. Got {limits!r}"
        )
    return pair[0], pair[1]


def colour_scale(values: NDArray[np.floating], cmap: Any, limits: Limits) -> ColourScale:
    """Span the values, and centre signed ones on zero, unless told otherwise."""
    import matplotlib

    finite = values[np.isfinite(values)]
    least, most = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    size = max(-least, most)
    noise = _NOISE * float(np.finfo(values.dtype).eps) * size
    if limits == (None, None) and min(-least, most) > _SIGNED * size:
        limits = -size, size
    low, high = (own if n is None else n for n, own in zip(limits, (least, most), strict=True))
    if None in limits and high - low <= noise:
        low, high = _widened(limits, least)

    if cmap is None and low == -high and size > 0:
        cmap = _DIVERGING
    passed = int(least < low - noise) + 2 * int(most > high + noise)
    extend = ("neither", "min", "max", "both")[passed]
    return ColourScale(matplotlib.colormaps.get_cmap(cmap), low, high, extend)


def _widened(limits: Limits, value: float) -> tuple[float, float]:
    """A range for a constant field, or for one that lies wholly beyond its only limit."""
    low, high = limits
    margin = 0.1 * max(abs(n or 0) for n in (low, high, value)) or 1.0
    if low is not None:
        return low, low + margin
    return (value - margin, value + margin) if high is None else (high - margin, high)
