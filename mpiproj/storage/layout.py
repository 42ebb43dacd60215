"""The bytes of an HDF5 file apart from its datasets' entries, made in memory.

All ranks can then write one ordinary file with no parallel HDF5, and no disk fault can leave the HDF5
library with a file that it cannot close.
"""

import io
from collections.abc import Mapping
from typing import Any, NamedTuple

import h5py
import numpy as np


class Layout(NamedTuple):
    """A file's length, its metadata as (offset, bytes), and where each dataset's entries go."""

    length: int
    patches: list[tuple[int, bytes]]
    offsets: dict[str, int]


class _Patches(io.RawIOBase):
    """A file that only remembers what was written where."""

    def __init__(self) -> None:
        self.patches: list[tuple[int, bytes]] = []
        self.place = self.length = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.place = offset + (0, self.place, self.length)[whence]
        return self.place

    def truncate(self, size: int | None = None) -> int:
        self.length = self.place if size is None else size
        return self.length

    def write(self, data: Any) -> int:
        self.patches.append((self.place, data := bytes(data)))
        self.place += len(data)
        self.length = max(self.length, self.place)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        data = bytearray(len(buffer))
        for offset, patch in self.patches:
            start, stop = max(offset, self.place), min(offset + len(patch), self.place + len(data))
            if start < stop:
                data[start - self.place : stop - self.place] = patch[start - offset : stop - offset]
        buffer[:] = data
        self.place += len(data)
        return len(data)


def lay_out(attributes: dict[str, Any], datasets: Mapping[str, tuple[tuple[int, ...], np.dtype]]) -> Layout:
    """Plan a file with root attributes and contiguous datasets of the given shapes and types."""
    offsets = {}
    with h5py.File(image := _Patches(), "w", alignment_threshold=1 << 16, alignment_interval=4096) as file:
        for key, value in attributes.items():
            file.attrs[key] = (
                value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value
            )
        for name, (shape, dtype) in datasets.items():
            settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            settings.set_obj_track_times(False)
            kind, space = h5py.h5t.py_create(dtype, logical=True), h5py.h5s.create_simple(shape)
            offsets[name] = h5py.h5d.create(file.id, name.encode(), kind, space, settings).get_offset() or 0
    return Layout(image.length, image.patches, offsets)
