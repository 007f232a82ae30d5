"""Put a replacement in front of one of DOLFINx's functions or methods."""

import inspect
from collections.abc import Callable
from functools import partial
from types import CodeType, FunctionType
from typing import Any

#: A function of DOLFINx's, or a replacement for one, which takes that function first.
type Stock = Callable[..., Any]
type Replacements = list[tuple[Stock, Stock]]


def intercept(function: Any, replacement: Stock) -> None:
    """Make calls of `function` go to ``replacement(original, *args, **kwargs)``.

    The function object is changed in place. Rebinding its name would miss every script that ran
    ``from dolfinx.fem import ...`` before it imported this package.
    """
    code = function.__code__
    original = FunctionType(
        code, function.__globals__, function.__name__, function.__defaults__, function.__closure__
    )
    for name in ("__kwdefaults__", "__annotations__", "__doc__", "__qualname__", "__module__"):
        setattr(original, name, getattr(function, name))
    vars(original).update(vars(function))
    signature = inspect.signature(function)

    forward = _forwarding_code(len(code.co_freevars))
    function.__code__ = forward.replace(co_name=code.co_name, co_qualname=code.co_qualname)
    function.__defaults__ = None
    function.__kwdefaults__ = {"_target": partial(replacement, original)}
    function.__wrapped__, function.__signature__ = original, signature


def _forwarding_code(num_cells: int) -> CodeType:
    """Code that passes a call on, for a function whose closure has so many cells.

    It must really be compiled with as many free variables. Code that is only declared to have them
    never loads them, and Python crashes when a traceback or a debugger reads its frame.
    """
    first = second = None

    def with_none(*args: Any, _target: Any, **kwargs: Any) -> Any:
        return _target(*args, **kwargs)

    def with_one(*args: Any, _target: Any, **kwargs: Any) -> Any:
        nonlocal first
        return _target(*args, **kwargs)

    def with_two(*args: Any, _target: Any, **kwargs: Any) -> Any:
        nonlocal first, second
        return _target(*args, **kwargs)

    return (with_none, with_one, with_two)[num_cells].__code__
