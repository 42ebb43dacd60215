"""Entries that lie in a file as they would in memory, read with no library in between."""

import math
import mmap
import os
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Box, Shape, runs, sides
from mpiproj.arrays.columns import Column
from mpiproj.errors import InputError


def unreadable(name: str, cause: str | Exception) -> InputError:
    """The error for a failed read."""
    words = getattr(cause, "strerror", None) or cause  # an OSError's own text would repeat the name
    return InputError(f"cannot read {name}: {words}")


def bytes_of(array: NDArray) -> memoryview:
    """The memory of a contiguous array."""
    return array.reshape(-1).view(np.uint8).data


def write_all(descriptor: int, data: Any, offset: int) -> None:
    """Write a buffer of bytes at an offset; one call stops at about 2 GiB."""
    remaining = memoryview(data)
    while len(remaining):
        count = os.pwrite(descriptor, remaining, offset)
        if not count:
            raise OSError("the file system takes no more bytes")
        remaining = remaining[count:]
        offset += count


class Raw(Column):
    """An array in C order in an open file."""

    on_disk = True

    def __init__(self, descriptor: int, offset: int, dtype: np.dtype, shape: Shape, name: str) -> None:
        self.descriptor = descriptor
        self.offset = offset
        self.dtype = dtype
        self.shape = shape
        self.size = math.prod(shape)
        self.name = name
        self._local = threading.local()
        """Has the `buffer` that a thread reuses for its ranges."""
        if os.fstat(descriptor).st_size < offset + self.size * dtype.itemsize:
            raise self._truncated()

    def _truncated(self) -> InputError:
        return unreadable(self.name, "the file is truncated; copy or write it again")

    def _fill(self, target: memoryview, start: int) -> None:
        """Fill `target` with the entries from position `start` on."""
        offset = self.offset + start * self.dtype.itemsize
        while len(target):
            try:
                count = os.preadv(self.descriptor, [target], offset)
            except OSError as error:
                raise unreadable(self.name, error) from error
            if not count:
                raise self._truncated()
            target = target[count:]
            offset += count

    def read(self, start: int, stop: int) -> NDArray:
        length = (stop - start) * self.dtype.itemsize
        if len(getattr(self._local, "buffer", b"")) <= length:
            # Copies are fastest into a buffer that starts on a page, as a map does. A map cannot be empty.
            self._local.buffer = mmap.mmap(-1, length + 1, flags=mmap.MAP_PRIVATE)
        self._fill(memoryview(self._local.buffer)[:length], start)
        return np.frombuffer(self._local.buffer, self.dtype, stop - start)

    def box(self, box: Box) -> NDArray:
        result = np.empty(sides(box), self.dtype)
        target = bytes_of(result)
        starts, run_length = runs(box, self.shape)
        run_bytes = run_length * self.dtype.itemsize
        for k, start in enumerate(starts.tolist()):
            self._fill(target[k * run_bytes : (k + 1) * run_bytes], start)
        return result

    def take(self, places: NDArray) -> NDArray:
        result = np.empty(places.size, self.dtype)
        target = bytes_of(result)
        # Each run of neighbours takes one read. No place follows -2, so the first one starts a run.
        run_starts = np.flatnonzero(np.diff(places, prepend=-2) != 1)
        byte_edges = [*(run_starts * self.dtype.itemsize).tolist(), result.nbytes]
        for k, place in enumerate(places[run_starts].tolist()):
            self._fill(target[byte_edges[k] : byte_edges[k + 1]], place)
        return result
