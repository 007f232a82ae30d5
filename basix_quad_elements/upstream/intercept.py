"""Put a replacement in front of one of DOLFINx's functions or methods."""

from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any


def intercept(function: Any, replacement: Callable[..., Any]) -> None:
    """Make calls of `function` go to ``replacement(original, *args, **kwargs)``.

    The function object is changed in place. Rebinding its name would miss every script that ran
    ``from dolfinx.fem import ...`` before it imported this package.
    """
    original = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    original.__kwdefaults__ = function.__kwdefaults__
    original.__annotations__ = function.__annotations__

    # New code must have as many free variables as the function's closure has cells.
    function.__code__ = _forward.__code__.replace(co_freevars=function.__code__.co_freevars)
    function.__defaults__ = None
    function.__kwdefaults__ = {"_target": partial(replacement, original)}
    function.__wrapped__ = original


def _forward(*args: Any, _target: Any, **kwargs: Any) -> Any:
    return _target(*args, **kwargs)
