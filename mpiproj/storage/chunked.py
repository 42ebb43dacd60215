"""Columns that HDF5 itself has to read: chunked, compressed, virtual, or of an unusual type."""

import math

import h5py
import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError, MissingExtraError, require
from mpiproj.storage.raw import unreadable
from mpiproj.vectors.boxes import Box, Grid, Shape, grown, leading, overlap
from mpiproj.vectors.columns import Column, assembled

_CHUNKS_A_CALL = 1024
"""HDF5 takes kilobytes for each chunk that one read touches, and time that grows faster than their number."""

_LONGEST_PART = 1 << 20
"""Entries of a longer chunk that count as one, if it is not compressed. HDF5 reads such a chunk in part."""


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
            self.chunks = chunks if compressed else leading(chunks, _LONGEST_PART)
            self._calls = Grid(self.shape, grown(chunks, self.shape, _CHUNKS_A_CALL * math.prod(chunks)))

    def box(self, box: Box) -> NDArray:
        if self._calls is None:
            return self._fetch(box)
        parts = [overlap(box, self._calls.box(number)) for number in self._calls.touched_by(box)]
        return assembled(box, parts, self._fetch, self.dtype)

    def _fetch(self, box: Box) -> NDArray:
        try:
            return np.asarray(self.dataset[box])
        except (OSError, RuntimeError, ValueError) as error:
            raise unreadable(self.name, f"its data is corrupt ({error})") from error
