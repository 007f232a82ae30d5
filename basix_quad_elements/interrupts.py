"""Take Ctrl-C between the steps of a solve, and on all ranks together.

Python raises it at any line. In one of PETSc's callbacks it would come out as a PETSc error and
leave vectors locked, in a finaliser it would be lost, and in parallel the other ranks would wait
for ever for the one that left.
"""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType

from mpi4py import MPI

from basix_quad_elements.parallel import anywhere

type Handler = Callable[[int, FrameType | None], object]

#: Ctrl-C, and the alarm that time limits use.
_SIGNALS = (signal.SIGINT, signal.SIGALRM)
#: The handlers of the signals that have come, until they are run.
_pending: list[Callable[[], object]] = []


@contextmanager
def deferred_interrupts(comm: MPI.Comm) -> Iterator[None]:
    """Keep a signal until `stop_if_interrupted`, or the block's end. A second one acts at once."""
    is_main = threading.current_thread() is threading.main_thread()
    found = {number: signal.getsignal(number) for number in _SIGNALS if is_main}
    handlers = {number: handler for number, handler in found.items() if callable(handler)}
    try:
        for number, handler in handlers.items():
            signal.signal(number, partial(_defer, handler))
        yield
        stop_if_interrupted(comm)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        _run_pending()


def _defer(handler: Handler, number: int, frame: FrameType | None) -> None:
    _run_pending()
    _pending.append(partial(handler, number, frame))


def _run_pending() -> None:
    while _pending:
        _pending.pop()()


def stop_if_interrupted(comm: MPI.Comm) -> None:
    """Run the handlers of deferred signals. If one raises on any rank, all ranks raise."""
    try:
        _run_pending()
    except BaseException:
        anywhere(comm, True)
        raise
    if anywhere(comm, False):
        raise KeyboardInterrupt


def losing_no_interrupt[**P, T](call: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """Make a call that Ctrl-C must stop at once, such as a compilation, which cannot defer it.

    Python drops what a `__del__` raises, and Ctrl-C during a garbage collection lands in one.
    """
    outer, is_interrupted = sys.unraisablehook, False

    def hook(unraisable: "sys.UnraisableHookArgs") -> None:
        nonlocal is_interrupted
        if unraisable.exc_type is KeyboardInterrupt:
            is_interrupted = True
        else:
            outer(unraisable)

    try:
        sys.unraisablehook = hook
        result = call(*args, **kwargs)
    finally:
        sys.unraisablehook = outer
    if is_interrupted:
        raise KeyboardInterrupt
    return result
