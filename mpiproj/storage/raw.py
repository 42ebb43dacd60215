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


def unreadable(name: str, cause: object) -> InputError:
    """The error for a failed read."""
    return InputError(f"cannot read {name}: {getattr(cause, 'strerror', None) or cause}")


def bytes_of(array: NDArray) -> memoryview:
    """The memory of a contiguous array."""
    return array.reshape(-1).view(np.uint8).data


def write_all(descriptor: int, data: Any, offset: int) -> None:
    """Write bytes at an offset; one call stops at about 2 GiB."""
    data = memoryview(data)
    while len(data):
        done = os.pwrite(descriptor, data, offset)
        if not done:
            raise OSError("the file system takes no more bytes")
        data, offset = data[done:], offset + done


class Raw(Column):
    """An array in C order in an open file."""

    on_disk = True

    def __init__(self, descriptor: int, offset: int, dtype: np.dtype, shape: Shape, name: str) -> None:
        self.descriptor, self.offset, self.dtype, self.name = descriptor, offset, dtype, name
        self.shape, self.size, self._local = shape, math.prod(shape), threading.local()
        if os.fstat(descriptor).st_size < offset + self.size * dtype.itemsize:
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
            # Copies are fastest into a buffer that starts on a page.
            self._local.buffer = mmap.mmap(-1, length + 1, flags=mmap.MAP_PRIVATE)
        self._fill(memoryview(self._local.buffer)[:length], start)
        return np.frombuffer(self._local.buffer, self.dtype, stop - start)

    def box(self, box: Box) -> NDArray:
        result, (starts, length) = np.empty(sides(box), self.dtype), runs(box, self.shape)
        target, run = bytes_of(result), length * self.dtype.itemsize
        for k, start in enumerate(starts.tolist()):
            self._fill(target[k * run : (k + 1) * run], start)
        return result

    def take(self, places: NDArray) -> NDArray:
        taken = np.empty(places.size, self.dtype)
        target, size = bytes_of(taken), self.dtype.itemsize
        starts = np.flatnonzero(np.diff(places, prepend=-2) != 1)
        edges = [*(starts * size).tolist(), taken.nbytes]
        for k, place in enumerate(places[starts].tolist()):
            self._fill(target[edges[k] : edges[k + 1]], place)
        return taken
