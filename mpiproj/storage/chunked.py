"""Columns that HDF5 itself has to read: chunked, compressed, virtual, or of an unusual type."""

import math

import h5py
import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Box, Grid, Shape, leading_shape, slab_of, tile_shape
from mpiproj.arrays.columns import Column, assemble_box
from mpiproj.errors import InputError, MissingExtraError, require
from mpiproj.storage.raw import unreadable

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
