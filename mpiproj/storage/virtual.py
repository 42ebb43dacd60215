"""Datasets whose entries lie in other files. HDF5 gives fill values, with no error, for any that it cannot reach."""

import contextlib
import errno
import os
from typing import Any, NamedTuple

import h5py
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Box, Shape, leading_shape
from mpiproj.arrays.columns import SHORTEST_RUN
from mpiproj.errors import InputError
from mpiproj.storage import netcdf
from mpiproj.storage.conventions import Conventions, Marks, after_conversion, inherit
from mpiproj.storage.hdf5 import HDF5_ERRORS, ThroughLibrary, load_filters, open_file
from mpiproj.storage.raw import unreadable

_DEEPEST = 16
"""Sources that are nested deeper than this are taken to be a loop."""

_SPARE_DESCRIPTORS = 16
"""For the output, scratch files and imports."""

_WITHOUT_LIMIT = 2**62
"""A selection that ends here or later is an unlimited one."""

SourceMap = Any
"""An item of h5py's `virtual_sources`: `src_space` of `dset_name` in `file_name` fills `vspace`."""


class Origin(NamedTuple):
    """What a dataset reads from."""

    files: list[str]
    chunks: Shape | None
    compressed: bool
    conventions: Conventions
    doubtful: Marks
    """Marks of missing values that only some sources have."""


def origin_of(dataset: h5py.Dataset, name: str, depth: int = 0) -> Origin:
    """Follow a dataset to its sources, if it has any, and refuse it if one is gone or short."""
    if depth > _DEEPEST:
        raise unreadable(name, "its virtual sources refer to each other")
    sources = []
    if dataset.is_virtual:
        sources = [_origin_of_source(dataset, mapping, name, depth) for mapping in dataset.virtual_sources()]

    own_conventions = netcdf.read_conventions(dataset, name)
    conventions, doubtful = inherit(own_conventions, [source.conventions for source in sources], name)
    files = [dataset.file.filename, *_raw_storage(dataset, name)]
    chunks = dataset.chunks
    compressed = load_filters(dataset, name)
    for source in sources:
        assert source.chunks is not None
        files += source.files
        chunks = tuple(map(max, chunks, source.chunks)) if chunks else source.chunks
        compressed |= source.compressed
        doubtful |= source.doubtful
    return Origin(files, chunks, compressed, conventions, doubtful)


def _origin_of_source(dataset: h5py.Dataset, mapping: SourceMap, name: str, depth: int) -> Origin:
    """The origin of one source, with its chunks and conventions as the virtual dataset sees them."""
    if "%b" in mapping.file_name + mapping.dset_name:
        raise unreadable(name, "its virtual sources are a numbered series, whose gaps cannot be detected")
    file_name = mapping.file_name.replace("%%", "%")
    with contextlib.ExitStack() as stack:
        if file_name == ".":
            source = dataset.file.get(mapping.dset_name)
        elif path := _locate(file_name, dataset.file.filename):
            source = open_file(path, stack).get(mapping.dset_name)
        else:
            source = None
        if not isinstance(source, h5py.Dataset):
            raise unreadable(name, f"its virtual source {mapping.dset_name} in {file_name} is missing")
        if not _is_long_enough(source, mapping):
            raise unreadable(name, f"its virtual source {mapping.dset_name} in {file_name} is too short")
        origin = origin_of(source, name, depth + 1)
        return origin._replace(
            conventions=after_conversion(origin.conventions, dataset.dtype, name),
            chunks=_mapped_chunks(_region_filled(dataset, mapping), source.shape, origin.chunks),
        )


def _locate(file_name: str, owner: str) -> str | None:
    """The source file of a virtual dataset in the file `owner`, searched for in HDF5's own order."""
    if os.path.isabs(file_name):
        if os.path.exists(file_name):
            return file_name
        file_name = os.path.basename(file_name)
    owners_folder = os.path.dirname(os.path.abspath(owner))
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").split(":")
    folders = [prefix.replace("${ORIGIN}", owners_folder) for prefix in prefixes if prefix]
    folders += [owners_folder, ".", os.path.dirname(os.path.realpath(owner))]
    for folder in folders:
        path = os.path.join(folder, file_name)
        if os.path.exists(path):
            return path
    return None


def _raw_storage(dataset: h5py.Dataset, name: str) -> list[str]:
    """The files of a dataset's external storage, which must hold all its bytes."""
    folder = os.path.dirname(os.path.abspath(dataset.file.filename))
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", folder)
    files = []
    bytes_left = dataset.nbytes
    for file_name, offset, length in dataset.external or ():
        path = os.path.join(prefix, file_name)
        files.append(path)
        # The files may reserve more room than the dataset takes.
        end = offset + min(length, bytes_left)
        if bytes_left > 0 and (not os.path.isfile(path) or os.path.getsize(path) < end):
            raise unreadable(name, f"its raw storage {path} is missing or truncated")
        bytes_left -= length
    return files


def _is_long_enough(source: h5py.Dataset, mapping: SourceMap) -> bool:
    """Whether a source has all the entries that the mapping takes from it."""
    try:
        if mapping.src_space.get_select_type() == h5py.h5s.SEL_ALL:
            return source.size >= mapping.vspace.get_select_npoints()
        bounds = mapping.src_space.get_select_bounds()
    except HDF5_ERRORS:  # a selection without limit follows its source's length
        return True
    if not bounds:
        return True
    _, last_corner = bounds
    return all(
        last < length or last >= _WITHOUT_LIMIT
        for last, length in zip(last_corner, source.shape, strict=False)
    )


def _region_filled(dataset: h5py.Dataset, mapping: SourceMap) -> Shape:
    """The sides of the box around the entries that a source fills, or the whole shape if HDF5 cannot tell."""
    try:
        first_corner, last_corner = mapping.vspace.get_select_bounds()
        return tuple(
            min(last - first + 1, length)
            for first, last, length in zip(first_corner, last_corner, dataset.shape, strict=True)
        )
    except HDF5_ERRORS:
        return dataset.shape


def _mapped_chunks(region: Shape, source_shape: Shape, source_chunks: Shape | None) -> Shape:
    """What a source's chunks become in its region of a virtual dataset, which may add or drop axes of length 1."""
    long_sides = [side for side, length in zip(source_chunks or (), source_shape, strict=False) if length > 1]
    long_axes = [axis for axis, length in enumerate(region) if length > 1]
    if len(long_sides) != len(long_axes):  # the source has no chunks, or is reshaped
        return leading_shape(region, max([SHORTEST_RUN, *long_sides]))
    chunks = [1] * len(region)
    for axis, side in zip(long_axes, long_sides, strict=True):
        chunks[axis] = min(side, region[axis])
    return tuple(chunks)


def _can_open_another_file() -> bool:
    try:
        os.close(os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        return error.errno not in (errno.EMFILE, errno.ENFILE)
    return True


class Virtual(ThroughLibrary):
    """A virtual dataset, which is refused if this process runs out of open files.

    HDF5 keeps each source open once it has read from it, and takes one that it cannot open for a gap.
    """

    def __init__(self, dataset: h5py.Dataset, name: str, origin: Origin) -> None:
        super().__init__(dataset, name, origin.chunks, origin.compressed)
        self.source_count = len(set(origin.files)) - 1
        limit = os.sysconf("SC_OPEN_MAX")  # negative if there is none
        if 0 < limit < self.source_count + _SPARE_DESCRIPTORS:
            raise self._too_many()

    def _too_many(self) -> InputError:
        return unreadable(
            self.name,
            f"HDF5 would hold its {self.source_count:,} virtual sources open, and this process may have only "
            f"{os.sysconf('SC_OPEN_MAX'):,} open files in all; raise ulimit -n",
        )

    def _fetch(self, box: Box) -> NDArray:
        piece = super()._fetch(box)
        if not _can_open_another_file():  # other datasets and files count against the same limit
            raise self._too_many()
        return piece
