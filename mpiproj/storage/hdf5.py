"""Reading an HDF5 file as it is stored, with the guards that the library needs."""

import contextlib
import errno
import io
import math
import os
import struct
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Box, Grid, Shape, leading_shape, slab_of, tile_shape
from mpiproj.arrays.columns import Column, assemble_box
from mpiproj.errors import InputError, MissingExtraError, require
from mpiproj.storage.raw import Raw, unreadable

HDF5_ERRORS = (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError)
"""What h5py raises for a damaged file."""

_CHUNK_CACHE = 1 << 16
"""Bytes. HDF5 reads a chunk that fits its cache whole, even for a part of it, and a larger one only in part."""

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _left_open(path: str) -> bool:
    """Whether the superblock has the flag that a writer sets on opening the file and clears on closing it."""
    with contextlib.suppress(OSError, IndexError), open(path, "rb") as file:
        start = file.read(24)
        return start.startswith(_SIGNATURE) and bool(start[20 if start[8] < 2 else 11] & 1)
    return False


def _cause(path: str, error: Exception) -> str:
    if getattr(error, "errno", None) == errno.EAGAIN:
        return "another program has it open for writing; close it there first"
    if getattr(error, "errno", None) in (errno.EMFILE, errno.ENFILE):
        return "too many files are open; raise ulimit -n"
    if "already open for write" in str(error):
        return (
            "its writer has not closed it. If that program has died, what it flushed can be read after "
            f"h5clear -s {path}"
        )
    if _left_open(path):
        return "its writer has not closed it, and may have died; wait for it, or write the file again"
    if "truncated file" in str(error):
        return "the file is truncated; copy or write it again"
    return f"it is not a sound HDF5 file ({error})"


def open_file(path: str, stack: contextlib.ExitStack) -> h5py.File:
    """Open a file to read: also where there are no locks, and if this process has it open with other locking."""
    for locking in (None, False, True, "best-effort"):
        try:
            return stack.enter_context(h5py.File(path, "r", locking=locking, rdcc_nbytes=_CHUNK_CACHE))
        except HDF5_ERRORS as error:
            failure = error
            if getattr(error, "errno", None) == errno.EAGAIN or not any(
                words in str(error) for words in ("unable to lock", "flag values don't match")
            ):
                break
    raise unreadable(path, _cause(path, failure)) from failure


_HEAP = b"GCOL"
_HEADER = struct.Struct("<H6xQ")
"""Of the heap, and of each object in it: the object's number, and the length in bytes."""

_SAFE_CLASSES = (h5py.h5t.INTEGER, h5py.h5t.FLOAT, h5py.h5t.ENUM, h5py.h5t.STRING)


class _CheckedFile(io.FileIO):
    """A file that refuses to give out a heap whose objects do not fill it."""

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        if count >= _HEADER.size and bytes(buffer[:4]) == _HEAP:
            self._check_heap(start)
        return count

    def _check_heap(self, start: int) -> None:
        def header(place: int) -> tuple[int, int]:
            return _HEADER.unpack(os.pread(self.fileno(), _HEADER.size, place).ljust(_HEADER.size, b"\0"))

        place, end = start + _HEADER.size, start + header(start)[1]
        while place + _HEADER.size <= end:
            number, length = header(place)
            # Object 0 is the free space, and counts its own header. The others are padded to 8 bytes.
            step = _HEADER.size + (length + 7) // 8 * 8 if number else length
            if not _HEADER.size <= step <= end - place:
                raise OSError("the heap of its text is inconsistent")
            place += step


def root_attributes(path: str) -> dict[str, Any]:
    """The attributes that are numbers or text; any other is None."""
    with _CheckedFile(path) as raw, h5py.File(raw, "r") as file:
        kinds = {name: file.attrs.get_id(name).get_type().get_class() for name in file.attrs}
        return {name: file.attrs[name] if kind in _SAFE_CLASSES else None for name, kind in kinds.items()}


_CHUNKS_A_CALL = 1024
"""HDF5 takes kilobytes for each chunk that one read touches, and time that grows faster than their number."""

_WORTH_A_CALL = 1 << 13
"""Entries of a chunk that is read by a call of its own. HDF5 is slow to scatter one among its neighbours."""

_SHORTEST_PART = 1 << 16
"""Bytes. HDF5 reads so many at least, when it is asked for a part of a chunk."""


def has_filters(dataset: h5py.Dataset, name: str) -> bool:
    """Whether chunks have to be decoded. Loads the plugins that this needs."""
    settings = dataset.id.get_create_plist()
    for k in range(settings.get_nfilters()):
        code, _, _, label = settings.get_filter(k)
        if not h5py.h5z.filter_avail(code):
            what = f"{name} is compressed with filter {code} ({label.decode(errors='replace')[:40]})"
            try:
                require("hdf5plugin", f"{what}, which")
            except MissingExtraError as error:
                raise InputError(str(error)) from None
            if not h5py.h5z.filter_avail(code):
                raise InputError(f"{what}, which neither HDF5 nor hdf5plugin has; set HDF5_PLUGIN_PATH")
    return settings.get_nfilters() > 0


class ThroughLibrary(Column):
    """A dataset with its entries as they are stored."""

    on_disk = True

    def __init__(self, dataset: h5py.Dataset, name: str, chunks: Shape | None, compressed: bool) -> None:
        self.dataset, self.name, self.compressed = dataset, name, compressed
        self.dtype, self.shape, self.size = dataset.dtype, dataset.shape, dataset.size
        self._calls = None
        if chunks and self.size:
            chunks = tuple(min(pair) for pair in zip(chunks, self.shape, strict=True))
            cache = dataset.id.get_access_plist().get_chunk_cache()[1]
            is_whole = compressed or math.prod(chunks) * self.dtype.itemsize <= cache
            self.chunks = chunks if is_whole else leading_shape(chunks, _SHORTEST_PART // self.dtype.itemsize)
            in_rows = slab_of(chunks, self.shape) == chunks
            count = 1 if math.prod(chunks) >= _WORTH_A_CALL and not in_rows else _CHUNKS_A_CALL
            self._calls = Grid(self.shape, tile_shape(chunks, self.shape, count * math.prod(chunks)))

    def box(self, box: Box) -> NDArray:
        if self._calls is None:
            return self._fetch(box)
        return assemble_box(box, self._calls.cut(box), self._fetch, self.dtype)

    def _fetch(self, box: Box) -> NDArray:
        try:
            return np.asarray(self.dataset[box])
        except (OSError, RuntimeError, ValueError) as error:
            raise unreadable(self.name, f"its data is corrupt ({error})") from error


def save_dataset(path: str, array: NDArray, chunks: tuple[int, ...] | None = None, sync: bool = True) -> None:
    with h5py.File(path, "w") as file:
        file.create_dataset("d", data=array, chunks=chunks)
    if sync:
        with open(path, "rb") as raw:
            os.fsync(raw.fileno())


def load_dataset(path: str) -> NDArray:
    with h5py.File(path, "r") as file:
        return file["d"][...]


def plain_column(dataset: h5py.Dataset, name: str, stack: contextlib.ExitStack) -> Column:
    """The entries as they are stored, by the fastest route that is sure to be right."""
    file, identity = dataset.file, dataset.id
    as_in_memory = identity.get_type() == h5py.h5t.py_create(dataset.dtype)
    written = identity.get_offset() is not None and identity.get_storage_size() == dataset.nbytes > 0
    if as_in_memory and written and file.driver == "sec2" and not dataset.external:
        if file.mode != "r":
            file.flush()
        descriptor = os.dup(file.id.get_vfd_handle())  # HDF5 closes a linked file when its dataset is dropped
        stack.callback(os.close, descriptor)
        return Raw(descriptor, identity.get_offset(), dataset.dtype, dataset.shape, name)
    return ThroughLibrary(dataset, name, dataset.chunks, has_filters(dataset, name))
