"""Opening a dataset of an HDF5 file, so that it reads as what its writer meant."""

import contextlib
import functools
import os
import posixpath

import h5py
import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.columns import Column, Converted, InMemory
from mpiproj.errors import InputError
from mpiproj.storage import netcdf
from mpiproj.storage.catalogue import find, objection
from mpiproj.storage.chunked import ThroughLibrary, has_filters
from mpiproj.storage.conventions import decoded
from mpiproj.storage.coordinates import Coordinate, Frame, frame_of
from mpiproj.storage.opening import HDF5_ERRORS, open_file
from mpiproj.storage.raw import Raw, unreadable
from mpiproj.storage.stored import Address, Stored
from mpiproj.storage.virtual import Virtual, origin_of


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


def _complex(pairs: NDArray) -> NDArray:
    single = all(pairs.dtype[k].kind == "f" and pairs.dtype[k].itemsize <= 4 for k in (0, 1))
    result = np.empty(pairs.shape, np.complex64 if single else np.complex128)
    result.real, result.imag = (pairs[name] for name in pairs.dtype.names or ())
    return result


def _coordinate(owner: h5py.Dataset, stack: contextlib.ExitStack, name: str) -> Coordinate | None:
    """A variable that a dataset refers to: one of its scales, or one in its group or at the root."""
    scales = [scale for axis in range(owner.ndim) if (scale := netcdf.scale_of(owner, axis))]
    named = [scale for scale in scales if posixpath.basename(scale.name or "") == name]
    dataset = named[0] if named else owner.parent.get(name, owner.file.get(name))
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None or netcdf.is_bare_dimension(dataset):
        return None
    dimensions = tuple(each.name for each in netcdf.dimensions_of(dataset))
    attributes = netcdf.attributes_of(dataset)
    if dataset.dtype == "S1" and dataset.ndim == 2 and any(dimensions):  # classic netCDF's words
        words = [b"".join(letters).decode(errors="replace") for letters in dataset[...].tolist()]
        attributes.pop("_Encoding", None)
        return Coordinate(dimensions[:1], InMemory(np.array(words, object)), attributes)
    if len(dimensions) != dataset.ndim:
        return None
    if (string := h5py.check_string_dtype(dataset.dtype)) and string.length is None:
        return Coordinate(
            dimensions, InMemory(np.array(dataset.asstr(errors="replace")[...], object)), attributes
        )
    return (
        Coordinate(dimensions, plain_column(dataset, name, stack), attributes)
        if dataset.dtype.kind in "biufS"
        else None
    )


def adopt(dataset: h5py.Dataset, stack: contextlib.ExitStack, address: Address | None = None) -> Stored:
    """The array in an open dataset."""
    if not dataset:
        raise InputError("an HDF5 dataset was given whose file has been closed")
    if address is None and dataset.name and dataset.file.driver in ("sec2", "mpio"):
        address = Address(dataset.file.filename, dataset.name)
    name = str(address or "the HDF5 dataset")
    if what := objection(dataset):
        raise InputError(f"{name} {what}")
    origin = origin_of(dataset, name)
    column = Virtual(dataset, name, origin) if dataset.is_virtual else plain_column(dataset, name, stack)
    if dataset.dtype.names:
        column = Converted(column, _complex, _complex(np.empty(0, dataset.dtype)).dtype)
    column = netcdf.with_all_records(
        decoded(column, origin.conventions, name, origin.doubtful), dataset, name
    )
    files = origin.files + ([address.file] if address else [])
    dimensions = netcdf.dimensions_of(dataset)

    def frame() -> Frame:
        find_one = functools.partial(_coordinate, dataset, stack)
        return frame_of([each.name for each in dimensions], dataset.attrs, dataset.parent.attrs, find_one)

    return Stored(column, address, tuple(files), dimensions, frame)


def open_hdf5(address: Address, stack: contextlib.ExitStack) -> Stored:
    """Open a dataset."""
    file = open_file(address.file, stack)
    try:
        dataset, name = find(file, address.file, address.dataset)
        return adopt(dataset, stack, Address(address.file, name))
    except InputError:
        raise
    except HDF5_ERRORS as error:
        raise unreadable(address.file, f"its structure is corrupt ({error})") from error
