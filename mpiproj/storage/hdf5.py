"""The calls into the HDF5 library on an ordinary file, with the guards that they need.

Values are given as they are stored. What they mean is left to `netcdf` and `conventions`.
"""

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

_CHUNKS_A_CALL = 1024
"""HDF5 takes kilobytes for each chunk that one read touches, and time that grows faster than their number."""

_WORTH_A_CALL = 1 << 13
"""Entries of a chunk that is read by a call of its own. HDF5 is slow to scatter one among its neighbours."""

_SHORTEST_PART = 1 << 16
"""Bytes. HDF5 reads so many at least, when it is asked for a part of a chunk."""

_FILE_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HEAP_SIGNATURE = b"GCOL"

_HEAP_HEADER = struct.Struct("<H6xQ")
"""Of a heap, and of each object in it: the object's number, and the length in bytes."""

_SAFE_CLASSES = (h5py.h5t.INTEGER, h5py.h5t.FLOAT, h5py.h5t.ENUM, h5py.h5t.STRING)


def open_file(path: str, stack: contextlib.ExitStack) -> h5py.File:
    """Open a file to read: also where there are no locks, and if this process has it open with other locking."""
    for locking in (None, False, True, "best-effort"):
        try:
            return stack.enter_context(h5py.File(path, "r", locking=locking, rdcc_nbytes=_CHUNK_CACHE))
        except HDF5_ERRORS as error:
            failure = error
            if not _other_locking_may_help(error):
                break
    raise unreadable(path, _advice(path, failure)) from failure


def _other_locking_may_help(error: Exception) -> bool:
    if getattr(error, "errno", None) == errno.EAGAIN:
        # A writer holds the lock. Without locking, the file could be read while it changes.
        return False
    return "unable to lock" in str(error) or "flag values don't match" in str(error)


def _advice(path: str, error: Exception) -> str:
    """What the user can do about a file that does not open, or else the library's words."""
    code = getattr(error, "errno", None)
    if code == errno.EAGAIN:
        return "another program has it open for writing; close it there first"
    if code in (errno.EMFILE, errno.ENFILE):
        return "too many files are open; raise ulimit -n"
    if "already open for write" in str(error):
        return (
            "its writer has not closed it. If that program has died, what it flushed can be read after "
            f"h5clear -s {path}"
        )
    if _is_left_open(path):
        return "its writer has not closed it, and may have died; wait for it, or write the file again"
    if "truncated file" in str(error):
        return "the file is truncated; copy or write it again"
    return f"it is not a sound HDF5 file ({error})"


def _is_left_open(path: str) -> bool:
    """Whether the superblock has the flag that a writer sets on opening the file and clears on closing it."""
    with contextlib.suppress(OSError, IndexError), open(path, "rb") as file:
        superblock = file.read(24)
        version = superblock[len(_FILE_SIGNATURE)]
        flags = superblock[20] if version < 2 else superblock[11]
        return superblock.startswith(_FILE_SIGNATURE) and bool(flags & 1)
    return False


class _HeapCheckedFile(io.FileIO):
    """A file that refuses to give out a heap whose objects do not fill it."""

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        count = super().readinto(buffer) or 0
        if count >= _HEAP_HEADER.size and bytes(buffer[:4]) == _HEAP_SIGNATURE:
            self._check_heap(start)
        return count

    def _header_at(self, place: int) -> tuple[int, int]:
        data = os.pread(self.fileno(), _HEAP_HEADER.size, place)
        return _HEAP_HEADER.unpack(data.ljust(_HEAP_HEADER.size, b"\0"))

    def _check_heap(self, start: int) -> None:
        _, heap_length = self._header_at(start)
        end = start + heap_length
        place = start + _HEAP_HEADER.size
        while place + _HEAP_HEADER.size <= end:
            number, length = self._header_at(place)
            # Object 0 is the free space, and counts its own header. The others are padded to 8 bytes.
            padded_length = (length + 7) // 8 * 8
            step = length if number == 0 else _HEAP_HEADER.size + padded_length
            if not _HEAP_HEADER.size <= step <= end - place:
                raise OSError("the heap of its text is inconsistent")
            place += step


def root_attributes(path: str) -> dict[str, Any]:
    """The root attributes of a file that may be damaged. Any that is neither numbers nor text is None.

    Text lies in a heap that has no checksum. One flipped bit there sends HDF5 into a loop with no end, and one in the
    type of an attribute can crash it. So both are checked before HDF5 uses them.
    """
    with _HeapCheckedFile(path) as checked, h5py.File(checked, "r") as file:
        classes = {name: file.attrs.get_id(name).get_type().get_class() for name in file.attrs}
        return {name: file.attrs[name] if classes[name] in _SAFE_CLASSES else None for name in classes}


def load_filters(dataset: h5py.Dataset, name: str) -> bool:
    """Load the plugins that decode a dataset's chunks, and return whether the chunks have to be decoded at all."""
    settings = dataset.id.get_create_plist()
    for k in range(settings.get_nfilters()):
        code, _, _, label = settings.get_filter(k)
        if h5py.h5z.filter_avail(code):
            continue
        problem = f"{name} is compressed with filter {code} ({label.decode(errors='replace')[:40]})"
        try:
            require("hdf5plugin", f"{problem}, which")  # importing it registers its filters
        except MissingExtraError as error:
            raise InputError(str(error)) from None
        if not h5py.h5z.filter_avail(code):
            raise InputError(f"{problem}, which neither HDF5 nor hdf5plugin has; set HDF5_PLUGIN_PATH")
    return settings.get_nfilters() > 0


class ThroughLibrary(Column):
    """A dataset that HDF5 itself has to read: chunked, compressed, virtual, or of an unusual type."""

    on_disk = True

    def __init__(self, dataset: h5py.Dataset, name: str, chunks: Shape | None, compressed: bool) -> None:
        self.dataset = dataset
        self.name = name
        self.compressed = compressed
        self.dtype = dataset.dtype
        self.shape = dataset.shape
        self.size = dataset.size
        self._calls: Grid | None = None
        """One call to the library stays within one of these tiles."""
        if chunks and self.size:
            chunks = tuple(min(side, length) for side, length in zip(chunks, self.shape, strict=True))
            self.chunks = self._read_together(chunks)
            self._calls = self._grid_of_calls(chunks)

    def _read_together(self, chunks: Shape) -> Shape:
        """The sides of the box that HDF5 reads from the disk when it is asked for one entry."""
        _, cache_bytes, _ = self.dataset.id.get_access_plist().get_chunk_cache()
        if self.compressed or math.prod(chunks) * self.dtype.itemsize <= cache_bytes:
            return chunks
        return leading_shape(chunks, _SHORTEST_PART // self.dtype.itemsize)

    def _grid_of_calls(self, chunks: Shape) -> Grid:
        chunk_size = math.prod(chunks)
        needs_scattering = slab_of(chunks, self.shape) != chunks  # a chunk is not a range in C order
        count = 1 if needs_scattering and chunk_size >= _WORTH_A_CALL else _CHUNKS_A_CALL
        return Grid(self.shape, tile_shape(chunks, self.shape, count * chunk_size))

    def box(self, box: Box) -> NDArray:
        if self._calls is None:
            return self._fetch(box)
        return assemble_box(box, self._calls.cut(box), self._fetch, self.dtype)

    def _fetch(self, box: Box) -> NDArray:
        try:
            return np.asarray(self.dataset[box])
        except (OSError, RuntimeError, ValueError) as error:
            raise unreadable(self.name, f"its data is corrupt ({error})") from error


def _can_read_raw(dataset: h5py.Dataset) -> bool:
    """Whether the entries are one run of an ordinary file, with the bytes that they would have in memory."""
    # Equal dtypes are not enough: h5py also calls a shifted integer of 12 bits int16.
    has_memory_type = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    # Behind a userblock, an unwritten dataset has an offset too, but a wrong one.
    is_written = dataset.id.get_offset() is not None and dataset.id.get_storage_size() == dataset.nbytes > 0
    return has_memory_type and is_written and dataset.file.driver == "sec2" and not dataset.external


def stored_column(dataset: h5py.Dataset, name: str, stack: contextlib.ExitStack) -> Column:
    """The entries as they are stored, by the fastest route that is sure to be right."""
    if not _can_read_raw(dataset):
        return ThroughLibrary(dataset, name, dataset.chunks, compressed=load_filters(dataset, name))
    file = dataset.file
    if file.mode != "r":
        file.flush()
    descriptor = os.dup(file.id.get_vfd_handle())  # HDF5 closes a linked file when its dataset is dropped
    stack.callback(os.close, descriptor)
    return Raw(descriptor, dataset.id.get_offset(), dataset.dtype, dataset.shape, name)


def save_dataset(path: str, array: NDArray, chunks: Shape | None = None, sync: bool = True) -> None:
    """Save an array whole, as anyone would with h5py. The benchmarks compare with this."""
    with h5py.File(path, "w") as file:
        file.create_dataset("d", data=array, chunks=chunks)
    if sync:
        with open(path, "rb") as written:
            os.fsync(written.fileno())


def load_dataset(path: str) -> NDArray:
    """Load an array whole, as anyone would with h5py. The benchmarks compare with this."""
    with h5py.File(path, "r") as file:
        return file["d"][...]
