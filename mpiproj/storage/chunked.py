"""Columns that HDF5 itself has to read: chunked, compressed, virtual, or of an unusual type."""

import contextlib
import itertools
import math
import shutil
import tempfile

import h5py
import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import WriteError
from mpiproj.storage.raw import unreadable
from mpiproj.vectors.columns import Sliced, boxes

LARGEST_SLAB = 1 << 25
"""In bytes."""


class ThroughLibrary(Sliced):
    """A dataset of which any range can be read at its own cost."""

    on_disk = True

    def __init__(self, dataset: h5py.Dataset, name: str) -> None:
        super().__init__(dataset)
        self.name = name

    def _box(self, box: tuple[slice, ...]) -> NDArray:
        try:
            return self.array[box]
        except (OSError, RuntimeError, ValueError) as error:
            raise unreadable(self.name, f"its data is corrupt ({error})") from error


class Slabs(ThroughLibrary):
    """A compressed dataset, read by slabs: the shortest ranges in C order that are made of whole chunks.

    The last slab is held, so a pass inflates each chunk once. Where a slab is too large to hold, as when
    chunks are columns of a tall matrix, this rank's chunks are inflated once into a scratch file instead.
    """

    def __init__(
        self, dataset: h5py.Dataset, chunks: tuple[int, ...], name: str, stack: contextlib.ExitStack
    ) -> None:
        super().__init__(dataset, name)
        shape, self.stack = dataset.shape, stack
        self.chunks = tuple(min(pair) for pair in zip(chunks, shape, strict=True))
        axis = next((k for k, side in enumerate(self.chunks) if side > 1), len(shape) - 1)
        self.period = math.prod(shape[axis:])
        self.slab = self.chunks[axis] * math.prod(shape[axis + 1 :])
        self.spills = self.slab > math.prod(self.chunks) and self.slab * self.dtype.itemsize > LARGEST_SLAB
        self.grain = 1 if self.spills else max(self.slab, 2)
        self._range, self._inflated = (0, self.size), False
        self._start, self._held = 0, np.empty(0, self.dtype)

    def boundary(self, place: int) -> int:
        return place if self.spills else place - place % self.period % self.slab

    def restrict(self, start: int, stop: int) -> None:
        self._range = start, stop

    def read(self, start: int, stop: int) -> NDArray:
        if self.spills or start == stop:
            if stop > start and not self._inflated:
                self._inflate()
            return super().read(start, stop)
        end = self._start + self._held.size
        if self._start <= start and stop <= end:
            return self._held[start - self._start : stop - self._start]
        head = (
            self._held[start - self._start :].copy() if self._start <= start < end else self._held[:0].copy()
        )
        last = self.boundary(stop - 1)
        self._start, self._held = self.boundary(start + head.size), head
        self._held = super().read(self._start, min(last + self.slab, last - last % self.period + self.period))
        tail = self._held[start + head.size - self._start : stop - self._start]
        return np.concatenate([head, tail], dtype=self.dtype) if head.size else tail

    def _inflate(self) -> None:
        shape, folder = self.array.shape, tempfile.gettempdir()
        corners: set[tuple[int, ...]] = set()
        for box in boxes(shape, *self._range):
            sides = zip(box, self.chunks, strict=True)
            corners.update(itertools.product(*(range(s.start // c * c, s.stop, c) for s, c in sides)))
        need = len(corners) * math.prod(self.chunks) * self.dtype.itemsize
        if need > 0.9 * shutil.disk_usage(folder).free:
            raise WriteError(
                f"{self.name} has chunks that lie across its rows, and needs {need / 1e9:.3g} GB of scratch space "
                f"in {folder}; set TMPDIR to a larger folder, or store it with chunks of whole rows"
            )
        with tempfile.NamedTemporaryFile(prefix="mpiproj-") as scratch:
            file = self.stack.enter_context(h5py.File(scratch.name, "w", locking=False, rdcc_nbytes=0))
        copy = file.create_dataset("d", shape, self.dtype, chunks=self.chunks)
        for corner in sorted(corners):
            box = tuple(slice(first, first + side) for first, side in zip(corner, self.chunks, strict=True))
            copy[box] = self._box(box)
        self.array, self._inflated = copy, True
