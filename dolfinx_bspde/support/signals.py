"""Signals that end a run."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def handling(
    handler: Callable[[int, object], object] | signal.Handlers, *numbers: signal.Signals
) -> Iterator[None]:
    """Give these signals a handler for a while. Only the main thread can."""
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, old in previous.items():
            # None stands for a handler set outside Python, such as PETSc's.
            signal.signal(number, signal.SIG_DFL if old is None else old)
