"""Datasets whose entries lie in other files. HDF5 gives fill values, with no error, for any that it cannot reach."""

import contextlib
import errno
import os
from typing import NamedTuple

import h5py
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Box, Shape, leading_shape
from mpiproj.arrays.columns import SHORTEST_RUN
from mpiproj.errors import InputError
from mpiproj.storage import netcdf
from mpiproj.storage.conventions import Conventions, converted, inherited
from mpiproj.storage.hdf5 import HDF5_ERRORS, ThroughLibrary, has_filters, open_file
from mpiproj.storage.raw import unreadable

_DEEPEST = 16
"""Sources that are nested deeper than this are taken to be a loop."""

_SPARE_DESCRIPTORS = 16
"""For the output, scratch files and imports."""


class Origin(NamedTuple):
    """What a dataset reads from."""

    files: list[str]
    chunks: Shape | None
    compressed: bool
    conventions: Conventions
    doubtful: frozenset
    """Marks of missing values that only some sources have."""


def _locate(source: str, owner: str) -> str | None:
    """A virtual dataset's source file, searched for in HDF5's own order."""
    folder = os.path.dirname(os.path.abspath(owner))
    prefixes = [p.replace("${ORIGIN}", folder) for p in os.environ.get("HDF5_VDS_PREFIX", "").split(":") if p]
    relative = os.path.basename(source) if os.path.isabs(source) else source
    folders = [*prefixes, folder, ".", os.path.dirname(os.path.realpath(owner))]
    tries = [source] * os.path.isabs(source) + [os.path.join(each, relative) for each in folders]
    return next(filter(os.path.exists, tries), None)


def _raw_storage(dataset: h5py.Dataset, name: str) -> list[str]:
    folder = os.path.dirname(os.path.abspath(dataset.file.filename))
    prefix, files, left = (
        os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", folder),
        [],
        dataset.nbytes,
    )
    for path, offset, length in dataset.external or ():
        files.append(path := os.path.join(prefix, path))
        if left > 0 and (not os.path.isfile(path) or os.path.getsize(path) < offset + min(length, left)):
            raise unreadable(name, f"its raw storage {path} is missing or truncated")
        left -= length
    return files


def _covers(part: h5py.Dataset, mapping: h5py.VirtualSource) -> bool:
    try:
        if mapping.src_space.get_select_type() == h5py.h5s.SEL_ALL:
            return part.size >= mapping.vspace.get_select_npoints()
        bounds = mapping.src_space.get_select_bounds()
    except HDF5_ERRORS:  # a selection without limit follows its source's length
        return True
    return not bounds or all(
        end < side or end >= 2**62 for end, side in zip(bounds[1], part.shape, strict=False)
    )


def _chunks_through(mapping: h5py.VirtualSource, shape: Shape, inner: Shape, chunks: Shape | None) -> Shape:
    """What a source's chunks become in a virtual dataset of this shape, which may add or drop axes of length 1."""
    region = shape
    with contextlib.suppress(*HDF5_ERRORS):
        first, last = mapping.vspace.get_select_bounds()
        region = tuple(min(b - a + 1, side) for a, b, side in zip(first, last, shape, strict=True))
    long = [side for side, length in zip(chunks or (), inner, strict=False) if length > 1]
    if len(long) != sum(length > 1 for length in region):
        return leading_shape(region, max(SHORTEST_RUN, *long, 1))
    return tuple(min(long.pop(0), length) if length > 1 else 1 for length in region)


def origin_of(dataset: h5py.Dataset, name: str, depth: int = 0) -> Origin:
    """Follow a dataset to its sources, and refuse it if one is gone or short."""
    owner, chunks, sources = dataset.file.filename, dataset.chunks, list[Origin]()
    if depth > _DEEPEST:
        raise unreadable(name, "its virtual sources refer to each other")
    for mapping in dataset.virtual_sources() if dataset.is_virtual else ():
        if "%b" in mapping.file_name + mapping.dset_name:
            raise unreadable(name, "its virtual sources are a numbered series, whose gaps cannot be detected")
        source = mapping.file_name.replace("%%", "%")
        path = owner if source == "." else _locate(source, owner)
        with contextlib.ExitStack() as stack:
            part = path and (dataset.file if source == "." else open_file(path, stack)).get(mapping.dset_name)
            if not isinstance(part, h5py.Dataset):
                raise unreadable(name, f"its virtual source {mapping.dset_name} in {source} is missing")
            if not _covers(part, mapping):
                raise unreadable(name, f"its virtual source {mapping.dset_name} in {source} is too short")
            sources.append(origin_of(part, name, depth + 1))
            sources[-1] = sources[-1]._replace(
                conventions=converted(sources[-1].conventions, dataset.dtype, name)
            )
            own = _chunks_through(mapping, dataset.shape, part.shape, sources[-1].chunks)
            chunks = tuple(map(max, chunks or own, own))
    conventions, doubtful = inherited(
        netcdf.conventions(dataset, name), [s.conventions for s in sources], name
    )
    return Origin(
        [owner, *_raw_storage(dataset, name), *(file for each in sources for file in each.files)],
        chunks,
        has_filters(dataset, name) or any(each.compressed for each in sources),
        conventions,
        doubtful.union(*(each.doubtful for each in sources)),
    )


def _can_open(count: int) -> bool:
    """Whether this process may open so many more files."""
    with contextlib.ExitStack() as stack:
        try:
            for _ in range(count):
                stack.callback(os.close, os.open(os.devnull, os.O_RDONLY))
        except OSError as error:
            return error.errno not in (errno.EMFILE, errno.ENFILE)
    return True


class Virtual(ThroughLibrary):
    """HDF5 keeps each source open once it has read from it, and takes one that it cannot open for a gap."""

    def __init__(self, dataset: h5py.Dataset, name: str, origin: Origin) -> None:
        super().__init__(dataset, name, origin.chunks, origin.compressed)
        self.sources = len(set(origin.files)) - 1
        if self.sources + _SPARE_DESCRIPTORS > os.sysconf("SC_OPEN_MAX") > 0:
            raise self._too_many()

    def _too_many(self) -> InputError:
        return unreadable(
            self.name,
            f"HDF5 would hold its {self.sources:,} virtual sources open, and this process may have only "
            f"{os.sysconf('SC_OPEN_MAX'):,} open files in all; raise ulimit -n",
        )

    def _fetch(self, box: Box) -> NDArray:
        piece = super()._fetch(box)
        if not _can_open(1):  # other datasets and files count against the same limit
            raise self._too_many()
        return piece
