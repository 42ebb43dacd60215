"""Entries that lie in a file as they would in memory, read with no library in between."""

import mmap
import os
import threading

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.vectors.columns import Column


def unreadable(name: str, cause: object) -> InputError:
    """The error for a failed read."""
    return InputError(f"cannot read {name}: {getattr(cause, 'strerror', None) or cause}")


class Raw(Column):
    """A contiguous run of entries in an open file."""

    on_disk = True

    def __init__(self, descriptor: int, offset: int, dtype: np.dtype, size: int, name: str) -> None:
        self.descriptor, self.offset, self.dtype, self.size, self.name = descriptor, offset, dtype, size, name
        self._local = threading.local()
        if os.fstat(descriptor).st_size < offset + size * dtype.itemsize:
            raise self._truncated()

    def _truncated(self) -> InputError:
        return unreadable(self.name, "the file is truncated; copy or write it again")

    def _fill(self, target: memoryview, start: int) -> None:
        place = self.offset + start * self.dtype.itemsize
        while len(target):
            try:
                done = os.preadv(self.descriptor, [target], place)
            except OSError as error:
                raise unreadable(self.name, error) from error
            if not done:
                raise self._truncated()
            target, place = target[done:], place + done

    def read(self, start: int, stop: int) -> NDArray:
        length = (stop - start) * self.dtype.itemsize
        if len(getattr(self._local, "buffer", b"")) <= length:
            self._local.buffer = mmap.mmap(
                -1, length + 1, flags=mmap.MAP_PRIVATE
            )  # copies are fastest page-aligned
        self._fill(memoryview(self._local.buffer)[:length], start)
        return np.frombuffer(self._local.buffer, self.dtype, stop - start)

    def take(self, places: NDArray) -> NDArray:
        taken = np.empty(places.size, self.dtype)
        target, size = memoryview(taken.view(np.uint8)), self.dtype.itemsize  # type: ignore[arg-type]
        starts = np.flatnonzero(np.diff(places, prepend=-2) != 1)
        edges = [*(starts * size).tolist(), taken.nbytes]
        for k, place in enumerate(places[starts].tolist()):
            self._fill(target[edges[k] : edges[k + 1]], place)
        return taken
