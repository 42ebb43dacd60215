"""The bytes of an HDF5 file apart from its datasets' entries, made in memory.

All ranks can then write one ordinary file with no parallel HDF5, and no disk fault can leave the HDF5
library with a file that it cannot close.
"""

import io
import mmap
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import h5py
import numpy as np

from mpiproj.arrays.boxes import Grid, Shape
from mpiproj.arrays.columns import Column
from mpiproj.storage.netcdf import BARE_DIMENSION

_WORTH_ALIGNING = 1 << 16
"""Bytes of a dataset without chunks, from which it starts on a page."""

_IN_ORDER = h5py.h5p.CRT_ORDER_TRACKED | h5py.h5p.CRT_ORDER_INDEXED
"""netCDF edits only a file that keeps the order in which its parts were made. It also lets an attribute pass 64 KB."""

Patch = tuple[int, bytes]
"""An offset in a file, and the bytes that go there."""


class Dataset(NamedTuple):
    """A dataset to be made. With `chunks` each of them is one run of the file, and else the whole is."""

    shape: Shape
    dtype: np.dtype
    chunks: Shape | None = None
    dimensions: tuple[str, ...] = ()
    attributes: Mapping[str, Any] = {}
    words: Column | None = None
    """Its values, if they are text, which has no place of its own to be written to later."""

    @classmethod
    def in_tiles(cls, grid: Grid, dtype: np.dtype, piece: Shape | None = None) -> "Dataset":
        """One whose tiles, or pieces of them, can each be written at once."""
        if grid.tiles_are_ranges:
            return cls(grid.shape, dtype)
        return cls(grid.shape, dtype, chunks=piece or grid.tile)


class Layout(NamedTuple):
    """A file without its datasets' entries."""

    length: int
    patches: list[Patch]
    """Its metadata."""
    offsets: dict[str, list[int]]
    """By dataset: where its chunks go, in C order, or its one run."""


class _RecordingFile(io.RawIOBase):
    """A file that only remembers what was written where, so that the room for the entries takes no memory."""

    def __init__(self) -> None:
        self.patches: list[Patch] = []
        self.place = 0
        self.length = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self.place, io.SEEK_END: self.length}
        self.place = origins[whence] + offset
        return self.place

    def truncate(self, size: int | None = None) -> int:
        self.length = self.place if size is None else size
        return self.length

    def write(self, buffer: Any) -> int:
        data = bytes(buffer)
        self.patches.append((self.place, data))
        self.place += len(data)
        self.length = max(self.length, self.place)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        data = bytearray(len(buffer))
        for offset, patch in self.patches:  # a later patch covers an earlier one
            start = max(offset, self.place)
            stop = min(offset + len(patch), self.place + len(data))
            if start < stop:
                data[start - self.place : stop - self.place] = patch[start - offset : stop - offset]
        buffer[:] = data
        self.place += len(data)
        return len(data)


def _encodable(text: str) -> str:
    """A name that came from bytes may have surrogates, which UTF-8 cannot hold, and a NUL would end HDF5's text."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\x00")


def _texts(words: Column) -> np.ndarray:
    return np.array([_encodable(word) for word in words.load().flat], object).reshape(words.shape)


def _set_attributes(holder: h5py.HLObject, attributes: Mapping[str, Any]) -> None:
    for key, value in attributes.items():
        if isinstance(value, str):
            value = _encodable(value)
        elif isinstance(value, list) and value and isinstance(value[0], str):
            value = list(map(_encodable, value))
        holder.attrs[key] = value


def _chunk_offsets(dataset: h5py.h5d.DatasetID) -> list[int]:
    """Where the chunks lie in the file, in C order of the chunks."""
    chunks: list[Any] = []
    if hasattr(dataset, "chunk_iter"):
        dataset.chunk_iter(chunks.append)
    else:  # before HDF5 1.12.3
        chunks = [dataset.get_chunk_info(k) for k in range(dataset.get_num_chunks())]
    chunks.sort(key=operator.attrgetter("chunk_offset"))  # its corner in the array
    return [chunk.byte_offset for chunk in chunks]


def _create_dataset(file: h5py.File, name: str, plan: Dataset) -> list[int]:
    """Make a dataset, and return where its entries go. Only text is written here."""
    if plan.words is not None:
        words = file.create_dataset(
            name, data=_texts(plan.words), dtype=h5py.string_dtype(), track_order=True
        )
        _set_attributes(words, plan.attributes)
        return []

    # HDF5 is to set the entries' room aside at once, and write nothing into it.
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    settings.set_obj_track_times(False)
    settings.set_attr_creation_order(_IN_ORDER)
    if plan.chunks:
        settings.set_chunk(plan.chunks)
    file_type = h5py.h5t.py_create(plan.dtype, logical=True)
    space = h5py.h5s.create_simple(plan.shape)
    dataset = h5py.h5d.create(file.id, name.encode(), file_type, space, settings)
    _set_attributes(h5py.Dataset(dataset), plan.attributes)
    if plan.chunks:
        return _chunk_offsets(dataset)
    return [dataset.get_offset() or 0]  # an empty dataset has none


def _name_axes(file: h5py.File, datasets: Mapping[str, Dataset]) -> None:
    """Attach scales as netCDF does. A dimension without a coordinate gets an empty stand-in."""
    lengths: dict[str, int] = {}
    for plan in datasets.values():
        lengths.update(zip(plan.dimensions, plan.shape, strict=False))
    for dimension, length in lengths.items():
        if dimension in datasets:
            file[dimension].make_scale(dimension)
        else:
            stand_in = file.create_dataset(dimension, (length,), ">f4", track_order=True)
            stand_in.make_scale(f"{BARE_DIMENSION}.{length:10d}")
    for name, plan in datasets.items():
        if name in lengths:  # a scale cannot have scales
            continue
        for axis, dimension in enumerate(plan.dimensions):
            file[name].dims[axis].attach_scale(file[dimension])


def lay_out(attributes: Mapping[str, Any], datasets: Mapping[str, Dataset]) -> Layout:
    """Plan a file with root attributes and datasets. Large datasets and all chunks start on a page."""
    # Each chunk is written by one rank, which must have its pages to itself.
    has_chunks = any(plan.chunks for plan in datasets.values())
    threshold = 1 if has_chunks else _WORTH_ALIGNING
    recording = _RecordingFile()
    alignment = {"alignment_threshold": threshold, "alignment_interval": mmap.PAGESIZE}
    with h5py.File(recording, "w", track_order=True, **alignment) as file:
        _set_attributes(file, attributes)
        offsets = {name: _create_dataset(file, name, plan) for name, plan in datasets.items()}
        _name_axes(file, datasets)
    return Layout(recording.length, recording.patches, offsets)
