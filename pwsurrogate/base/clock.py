"""The clock that time limits run on. It stands still while kernels are compiled."""

import threading
import time
from collections.abc import Callable

COMPILING = "compiling kernels (first run only)"

on_pause: list[Callable[[], None]] = []  # one for each running job, which says why it waits

_lock = threading.Lock()
_pauses = 0  # that have begun and not ended: they nest, and may overlap between threads
_stopped_at = 0.0
_lost = 0.0


def now() -> float:
    """Seconds since some fixed moment, less all pauses."""
    with _lock:
        return (_stopped_at if _pauses else time.monotonic()) - _lost


def pause() -> None:
    global _pauses, _stopped_at
    with _lock:
        if first := not _pauses:
            _stopped_at = time.monotonic()
        _pauses += 1
    for tell in list(on_pause) if first else ():
        tell()


def resume() -> None:
    global _pauses, _lost
    with _lock:
        _pauses -= 1
        if not _pauses:
            _lost += time.monotonic() - _stopped_at
