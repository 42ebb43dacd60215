"""The bytes of an HDF5 file apart from its datasets' entries, made in memory.

All ranks can then write one ordinary file with no parallel HDF5, and no disk fault can leave the HDF5
library with a file that it cannot close.
"""

import io
import mmap
from collections.abc import Mapping
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Grid, Shape, slab_of

_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable."


class Dataset(NamedTuple):
    """A dataset to be made. With `chunks` each of them is one run of the file, and else the whole is."""

    shape: Shape
    dtype: np.dtype
    chunks: Shape | None = None
    dimensions: tuple[str, ...] = ()
    attributes: Mapping[str, Any] = {}
    words: NDArray | None = None
    """Its values, if they are text, which has no place of its own to be written to later."""

    @classmethod
    def in_tiles(cls, grid: Grid, dtype: np.dtype, piece: Shape | None = None) -> "Dataset":
        """One whose tiles, or pieces of them, can each be written at once."""
        return cls(
            grid.shape, dtype, None if slab_of(grid.tile, grid.shape) == grid.tile else piece or grid.tile
        )


class Layout(NamedTuple):
    """A file's length, its metadata as (offset, bytes), and where each dataset's chunks, or its one run, go."""

    length: int
    patches: list[tuple[int, bytes]]
    offsets: dict[str, list[int]]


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


def _set_attributes(holder: Any, attributes: Mapping[str, Any]) -> None:
    for key, value in attributes.items():
        holder.attrs[key] = (
            value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value
        )


def _create(file: h5py.File, name: str, plan: Dataset) -> list[int]:
    """Make a dataset without writing to it, and return where its entries go."""
    if plan.words is not None:
        _set_attributes(
            file.create_dataset(name, data=plan.words, dtype=h5py.string_dtype()), plan.attributes
        )
        return []
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    settings.set_obj_track_times(False)
    if plan.chunks:
        settings.set_chunk(plan.chunks)
    kind, space = h5py.h5t.py_create(plan.dtype, logical=True), h5py.h5s.create_simple(plan.shape)
    dataset = h5py.h5d.create(file.id, name.encode(), kind, space, settings)
    _set_attributes(h5py.Dataset(dataset), plan.attributes)
    if not plan.chunks:
        return [dataset.get_offset() or 0]
    chunks: list[Any] = []
    if hasattr(dataset, "chunk_iter"):
        dataset.chunk_iter(chunks.append)
    else:  # before HDF5 1.12.3
        chunks = list(map(dataset.get_chunk_info, range(dataset.get_num_chunks())))
    return [chunk.byte_offset for chunk in sorted(chunks, key=lambda chunk: chunk.chunk_offset)]


def _name_axes(file: h5py.File, datasets: Mapping[str, Dataset]) -> None:
    """Attach scales as netCDF does. A dimension without a coordinate gets an empty stand-in."""
    lengths = {
        name: side
        for plan in datasets.values()
        for name, side in zip(plan.dimensions, plan.shape, strict=False)
    }
    for name, length in lengths.items():
        if name in datasets:
            file[name].make_scale(name)
        else:
            file.create_dataset(name, (length,), ">f4").make_scale(f"{_NO_VARIABLE}{length:10d}")
    for name, plan in datasets.items():
        for axis, dimension in enumerate(plan.dimensions if name not in lengths else ()):
            file[name].dims[axis].attach_scale(file[dimension])


def lay_out(attributes: Mapping[str, Any], datasets: Mapping[str, Dataset]) -> Layout:
    """Plan a file with root attributes and datasets. Large datasets and all chunks start on a page."""
    least = 1 if any(plan.chunks for plan in datasets.values()) else 1 << 16
    with h5py.File(
        image := _Patches(), "w", alignment_threshold=least, alignment_interval=mmap.PAGESIZE
    ) as file:
        _set_attributes(file, attributes)
        offsets = {name: _create(file, name, plan) for name, plan in datasets.items()}
        _name_axes(file, datasets)
    return Layout(image.length, image.patches, offsets)
