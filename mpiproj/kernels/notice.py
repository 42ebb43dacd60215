"""The line that tells a user why a first call takes so long."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator

from mpiproj.launch import rank

_PATIENCE = 2.0
"""Seconds of compiling, in all, after which a process says so."""

_MESSAGE = (
    "mpiproj is compiling its kernels, which takes up to half a minute and is then cached; "
    "'mpiproj doctor --compile' does it all ahead of time"
)


class _Notice:
    """numba compiles under one lock, so only the timer's thread runs beside the one that uses this."""

    def __init__(self) -> None:
        self._seconds_left = _PATIENCE
        self._is_given = False
        self._is_timing = False

    def _give(self) -> None:
        self._is_given = True
        logging.getLogger("mpiproj").warning(_MESSAGE)

    @contextlib.contextmanager
    def while_compiling(self) -> Iterator[None]:
        """Count this time. A timer speaks, as a single kernel can take several seconds."""
        if self._is_given or self._is_timing or rank() != 0:
            yield
            return
        timer = threading.Timer(self._seconds_left, self._give)
        timer.daemon = True
        began = time.monotonic()
        self._is_timing = True  # a kernel compiles those that it calls
        try:
            timer.start()
            yield
        finally:
            timer.cancel()
            self._is_timing = False
            self._seconds_left -= time.monotonic() - began


while_compiling = _Notice().while_compiling
