"""Finding a dataset in an HDF5 file, and making sure that it will read as what its writer meant."""

import contextlib
import errno
import math
import os

import h5py
import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError, MissingExtraError, require
from mpiproj.storage import netcdf
from mpiproj.storage.chunked import Slabs, ThroughLibrary
from mpiproj.storage.raw import Raw, unreadable
from mpiproj.storage.stored import Address, Stored
from mpiproj.vectors.columns import Column, Converted

_MATLAB_NUMBERS = {"", "double", "single", "logical"} | {
    f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)
}
_VIRTUAL_CHUNK = 1 << 20
"""Entries of a virtual dataset over compressed sources that are read at once: about a large chunk of theirs."""

_HDF5_ERRORS = (OSError, RuntimeError, KeyError, ValueError, TypeError)


def open_file(path: str, stack: contextlib.ExitStack) -> h5py.File:
    """Open an HDF5 file to read, also where the file system has no locks."""
    try:
        try:
            return stack.enter_context(h5py.File(path, "r"))
        except OSError as error:
            if error.errno == errno.EAGAIN or "unable to lock" not in str(error):
                raise
            return stack.enter_context(h5py.File(path, "r", locking=False))
    except OSError as error:
        cause = f"it is not a sound HDF5 file ({error})"
        if "truncated file" in str(error):
            cause = "the file is truncated; copy or write it again"
        elif error.errno == errno.EAGAIN or "already open for write" in str(error):
            cause = "another program has it open for writing; close it there first"
        raise unreadable(path, cause) from error


def _objection(item: object) -> str | None:
    """Why an object of a file is not a vector of numbers."""
    if not isinstance(item, h5py.Dataset):
        sparse = "MATLAB_sparse" in getattr(item, "attrs", ())
        return "is a MATLAB sparse matrix; save it with full()" if sparse else "is a group, not a dataset"
    try:
        dtype = item.dtype
    except (ValueError, TypeError):
        return f"has a {8 * item.id.get_type().get_size()}-bit type whose precision NumPy cannot represent"
    kind = netcdf.text(item.attrs, "MATLAB_class")
    if item.attrs.get("MATLAB_empty", 0):
        return "is an empty MATLAB array"
    if kind not in _MATLAB_NUMBERS:
        return (
            "is MATLAB text, not numbers"
            if kind in ("char", "string")
            else f"is a MATLAB {kind}, not numbers"
        )
    if netcdf.is_bare_dimension(item):
        return "is a netCDF dimension, which has no values"
    if dtype.kind not in "biufc" and not _is_complex_pair(dtype):
        return f"holds {'text' if h5py.check_string_dtype(dtype) else dtype}, not numbers"
    return None


def _is_complex_pair(dtype: np.dtype) -> bool:
    names = tuple(name.lower() for name in dtype.names or ())
    return names in (("real", "imag"), ("re", "im"), ("r", "i")) and all(
        dtype[k].kind in "iuf" for k in (0, 1)
    )


def _numeric_datasets(file: h5py.File) -> list[str]:
    """One name for each dataset of numbers."""
    names: list[str] = []
    file.visit_links(names.append)
    found: dict[h5py.Dataset, str] = {}
    for name in sorted(names, key=lambda name: not isinstance(file.get(name, getlink=True), h5py.HardLink)):
        with contextlib.suppress(*_HDF5_ERRORS):
            if not name.startswith(("#refs#", "#subsystem#")) and not _objection(item := file[name]):
                found.setdefault(item, f"/{name}")
    return sorted(found.values())


def _listing(names: list[str]) -> str:
    more = f", and {len(names) - 60} more" if len(names) > 60 else ""
    return f"its numeric datasets are {', '.join(names[:60])}{more}" if names else "it has no numeric dataset"


def _find(file: h5py.File, path: str, name: str | None) -> tuple[h5py.Dataset, str]:
    if name is None:
        names = _numeric_datasets(file)
        if (
            len(names) != 1
            and "/d" not in names
            and ("d" not in file or (names and _objection(file.get("d"))))
        ):
            if not names and len(file) == 1:
                return _find(file, path, next(iter(file)))
            raise InputError(
                f"choose a dataset of {path} with --dataset; {_listing(names)}"
                if names
                else f"{path} has no numeric dataset"
            )
        name = names[0] if len(names) == 1 else "/d"
    try:
        item = file[name]
    except _HDF5_ERRORS as error:
        link = None
        with contextlib.suppress(*_HDF5_ERRORS):
            link = file.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink | h5py.ExternalLink):
            target = f"{link.path} in {link.filename}" if isinstance(link, h5py.ExternalLink) else link.path
            raise InputError(
                f"{name} in {path} is a link to {target}, which is missing or unreadable"
            ) from error
        if link is not None:
            raise
        raise InputError(f"{path} has no dataset {name}; {_listing(_numeric_datasets(file))}") from error
    if objection := _objection(item):
        others = "" if isinstance(item, h5py.Dataset) else f"; {_listing(_numeric_datasets(file))}"
        raise InputError(f"{name} in {path} {objection}{others}")
    return item, "/" + name.lstrip("/")


def _has_filters(dataset: h5py.Dataset, name: str) -> bool:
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


def _locate(source: str, owner: str) -> str | None:
    """A virtual dataset's source file, searched for in HDF5's own order."""
    folder = os.path.dirname(os.path.abspath(owner))
    prefixes = [p.replace("${ORIGIN}", folder) for p in os.environ.get("HDF5_VDS_PREFIX", "").split(":") if p]
    relative = os.path.basename(source) if os.path.isabs(source) else source
    folders = [*prefixes, folder, ".", os.path.dirname(os.path.realpath(owner))]
    tries = [source] * os.path.isabs(source) + [os.path.join(each, relative) for each in folders]
    return next(filter(os.path.exists, tries), None)


def _sources(dataset: h5py.Dataset, name: str, depth: int = 0) -> tuple[list[str], bool]:
    """The files that a dataset reads from, and whether any of its data is compressed.

    HDF5 gives fill values, with no error, where a virtual dataset's source is gone or raw storage is short.
    """
    owner = dataset.file.filename
    files, compressed = [owner], _has_filters(dataset, name)
    left = dataset.nbytes
    for path, offset, length in dataset.external or ():
        prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "").replace(
            "${ORIGIN}", os.path.dirname(os.path.abspath(owner))
        )
        files.append(path := os.path.join(prefix, path))
        if left > 0 and (not os.path.isfile(path) or os.path.getsize(path) < offset + min(length, left)):
            raise unreadable(name, f"its raw storage {path} is missing or truncated")
        left -= length
    if depth > 16:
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
            more, packed = _sources(part, name, depth + 1)
        files, compressed = files + more, compressed or packed
    return files, compressed


def _covers(part: h5py.Dataset, mapping: h5py.VirtualSource) -> bool:
    try:
        if mapping.src_space.get_select_type() == h5py.h5s.SEL_ALL:
            return part.size >= mapping.vspace.get_select_npoints()
        bounds = mapping.src_space.get_select_bounds()
    except _HDF5_ERRORS:  # a selection without limit follows its source's length
        return True
    return not bounds or all(
        end < side or end >= 2**62 for end, side in zip(bounds[1], part.shape, strict=False)
    )


def plain_column(
    dataset: h5py.Dataset, name: str, stack: contextlib.ExitStack, compressed: bool = False
) -> Column:
    """The entries as they are stored, by the fastest route that is sure to be right."""
    file, shape, identity = dataset.file, dataset.shape, dataset.id
    if dataset.size and shape and (compressed or (dataset.chunks and _has_filters(dataset, name))):
        rows = max(1, _VIRTUAL_CHUNK // math.prod(shape[1:]))
        return Slabs(
            dataset,
            dataset.chunks or ((rows, *shape[1:]) if rows > 1 else (*[1] * (len(shape) - 1), _VIRTUAL_CHUNK)),
            name,
            stack,
        )
    as_in_memory = identity.get_type() == h5py.h5t.py_create(dataset.dtype)
    written = identity.get_offset() is not None and identity.get_storage_size() == dataset.nbytes > 0
    if as_in_memory and written and file.driver == "sec2" and not dataset.external:
        if file.mode != "r":
            file.flush()
        descriptor = os.dup(file.id.get_vfd_handle())  # HDF5 closes a linked file when its dataset is dropped
        stack.callback(os.close, descriptor)
        return Raw(descriptor, identity.get_offset(), dataset.dtype, dataset.size, name)
    return ThroughLibrary(dataset, name)


def _complex(pairs: NDArray) -> NDArray:
    single = all(pairs.dtype[k].kind == "f" and pairs.dtype[k].itemsize <= 4 for k in (0, 1))
    result = np.empty(pairs.size, np.complex64 if single else np.complex128)
    result.real, result.imag = (pairs[name] for name in pairs.dtype.names or ())
    return result


def adopt(dataset: h5py.Dataset, stack: contextlib.ExitStack, address: Address | None = None) -> Stored:
    """The vector in an open dataset."""
    if not dataset:
        raise InputError("an HDF5 dataset was given whose file has been closed")
    if address is None and dataset.name and dataset.file.driver in ("sec2", "mpio"):
        address = Address(dataset.file.filename, dataset.name)
    name = f"{address.dataset} in {address.file}" if address else "the HDF5 dataset"
    if objection := _objection(dataset) or ("is empty" if not dataset.size else None):
        raise InputError(f"{name} {objection}")
    files, compressed = _sources(dataset, name)
    column = plain_column(dataset, name, stack, compressed)
    if dataset.dtype.names:
        column = Converted(column, _complex, _complex(np.empty(0, dataset.dtype)).dtype)
    files += [address.file] if address else []
    column, shape = netcdf.with_all_records(netcdf.decoded(column, dataset, name), dataset, name)
    return Stored(column, shape, address, tuple(files))


def open_hdf5(address: Address, stack: contextlib.ExitStack) -> Stored:
    """Open a dataset."""
    file = open_file(address.file, stack)
    try:
        dataset, name = _find(file, address.file, address.dataset)
        return adopt(dataset, stack, Address(address.file, name))
    except InputError:
        raise
    except _HDF5_ERRORS as error:
        raise unreadable(address.file, f"its structure is corrupt ({error})") from error


def is_dataset(value: object) -> bool:
    return isinstance(value, h5py.Dataset)


def is_hdf5(path: str) -> bool:
    return h5py.is_hdf5(path)
