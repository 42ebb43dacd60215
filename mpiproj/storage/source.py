"""Opening the array in an input file of any format that is taken, and naming the formats that are not."""

import contextlib
import dataclasses
import functools
import os
import stat

import h5py
import numpy as np

from mpiproj.arrays.columns import Aligned, Column, Converted
from mpiproj.arrays.labels import Dimension
from mpiproj.errors import InputError, require_posix
from mpiproj.storage import anndata, netcdf, zarr_store
from mpiproj.storage.catalogue import find_dataset, objection_to
from mpiproj.storage.conventions import as_complex, complex_type, decoded
from mpiproj.storage.coordinates import Frame, frame_of
from mpiproj.storage.hdf5 import HDF5_ERRORS, open_file, stored_column
from mpiproj.storage.raw import Raw, unreadable
from mpiproj.storage.stored import Address, Stored
from mpiproj.storage.virtual import Virtual, origin_of

_CONVERT = "save the vector as HDF5 or .npy"

_CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05")

_OTHER_FORMATS = {
    _CLASSIC_NETCDF: "a classic netCDF file; convert it to netCDF-4: nccopy -k nc4 IN OUT",
    (b"MATLAB 5",): "a MATLAB file of a version before 7.3; save it again with -v7.3",
    (b"MATLAB 7.3", b"\x89HDF"): "a truncated or damaged HDF5 file; copy or write it again",
    (b"PK\x03\x04",): "a zip archive, such as .npz; unzip it and give one .npy file",
    (b"\x1f\x8b",): "compressed with gzip; unpack it first",
    (b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed with bzip2, xz or zstd; unpack it first",
    (b"\x0e\x03\x13\x01",): "an HDF4 file; convert it with h4toh5",
    (b"PAR1",): f"a Parquet file; {_CONVERT}",
    (b"SIMPLE  =",): f"a FITS file; {_CONVERT}",
    (b"GRIB",): f"a GRIB file; {_CONVERT}",
    (b"ARROW1",): f"an Arrow or Feather file; {_CONVERT}",
    (b"GGUF",): f"a GGUF file; {_CONVERT}",
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): f"a TIFF file; {_CONVERT}",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): f"a Python pickle; {_CONVERT}",
    (b"version https://git-lfs",): "a Git LFS pointer; fetch the file itself: git lfs pull",
}
"""By the bytes that a file may start with: what it is, and the way out."""

_NPY_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
    (3, 0): np.lib.format.read_array_header_2_0,  # it differs only in the names of fields
}


def open_array(address: Address, stack: contextlib.ExitStack) -> Stored:
    """Open a vector, and keep it open as long as `stack` is."""
    path = address.file
    if zarr_store.is_store_folder(path):
        return zarr_store.open_zarr(address, "", stack)
    start = first_bytes(path)
    if start.startswith(b"PK"):
        root = zarr_store.root_in_archive(path)
        if root is not None:
            return zarr_store.open_zarr(address, root, stack)
    if start.startswith(b"\x93NUMPY"):
        return _open_npy(address, stack)
    if h5py.is_hdf5(path):  # its signature may follow a userblock
        return _open_hdf5(address, stack)
    raise InputError(f"{path} is {_describe_other_format(start)}")


def first_bytes(path: str) -> bytes:
    """The start of a file. Raises unless it is an ordinary file that is not empty."""
    require_posix()
    try:
        mode = os.stat(path).st_mode
        if stat.S_ISDIR(mode):
            raise unreadable(path, "it is a folder, not a file")
        if not stat.S_ISREG(mode):  # opening a pipe would wait for ever
            raise unreadable(path, "it is a pipe or device, not a file")
        # A buffer would read ahead on every rank: 128 KiB since Python 3.14, or a parallel file system's whole block.
        with open(path, "rb", buffering=0) as file:
            start = file.read(512)
    except OSError as error:
        raise unreadable(path, error) from error
    if not start:
        raise unreadable(path, "the file is empty")
    return start


def _describe_other_format(start: bytes) -> str:
    """What a file is that starts with these bytes, and how to convert it."""
    if start[4:10] == b'\0\0\0\0{"':
        # The high half of the length of a header in JSON, and the header's start.
        return f"a safetensors file; load the tensor with the safetensors package, and {_CONVERT}"
    for signatures, description in _OTHER_FORMATS.items():
        if start.startswith(signatures):
            return description
    if b"\0" in start:
        return f"neither HDF5 nor .npy; {_CONVERT}"
    return f"text, not HDF5 or .npy; {_CONVERT}"


def _open_npy(address: Address, stack: contextlib.ExitStack) -> Stored:
    path = address.file
    if address.dataset not in (None, "", "d"):
        raise InputError(
            f"{path} is a .npy file, which holds one array and no dataset {address.dataset}; "
            "other arrays come by --weights-file, --metric-file, --matrix-file or --sample-weight-file, "
            "and bounds, a centre and the radius must be numbers"
        )
    file = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    try:
        read_header = _NPY_HEADER_READERS[np.lib.format.read_magic(file)]
        shape, fortran_order, dtype = read_header(file)
        np.broadcast_to(np.False_, shape)  # refuses a shape that no array can have
    except Exception as error:
        raise unreadable(path, f"its .npy header is damaged ({error})") from error
    if dtype.kind not in "biufc":
        message = f"{path} holds {dtype}, not numbers"
        if dtype.str[1:] == "V2":
            message += "; NumPy saves bfloat16 without its type, so save it as float32"
        raise InputError(message)

    column: Column
    long_axes = sum(side > 1 for side in shape)
    if fortran_order and long_axes > 1:  # with one long axis, the two orders are the same
        transposed = Raw(file.fileno(), file.tell(), dtype, shape[::-1], path)
        column = Aligned(transposed, range(len(shape))[::-1], shape)
    else:
        column = Raw(file.fileno(), file.tell(), dtype, shape, path)
    return Stored(column, Address(path), files=(path,))


def _open_hdf5(address: Address, stack: contextlib.ExitStack) -> Stored:
    file = open_file(address.file, stack)
    try:
        dataset, name = find_dataset(file, address.file, address.dataset)
        return adopt_dataset(dataset, stack, Address(address.file, name))
    except InputError:
        raise
    except HDF5_ERRORS as error:
        raise unreadable(address.file, f"its structure is corrupt ({error})") from error


def adopt_dataset(
    dataset: h5py.Dataset, stack: contextlib.ExitStack, address: Address | None = None
) -> Stored:
    """The array in an open HDF5 dataset, as its writer meant it: unpacked, masked and with its dimensions."""
    if not dataset:
        raise InputError("an HDF5 dataset was given whose file has been closed")
    if address is None and dataset.name and dataset.file.driver in ("sec2", "mpio"):
        # With another driver, such as one for memory, the file's name may not lead to it again.
        address = Address(dataset.file.filename, dataset.name)
    name = str(address or "the HDF5 dataset")
    if objection := objection_to(dataset):
        raise InputError(f"{name} {objection.words}")

    origin = origin_of(dataset, name)
    column = Virtual(dataset, name, origin) if dataset.is_virtual else stored_column(dataset, name, stack)
    if dataset.dtype.names:  # the only records that pass for numbers are complex pairs
        column = Converted(column, as_complex, complex_type(dataset.dtype))
    column = decoded(column, origin.conventions, name, origin.doubtful)
    column = netcdf.with_all_records(column, dataset, name)

    files = list(origin.files)
    if address:
        files.append(address.file)  # it differs from the dataset's own file behind an external link
    stored = Stored(column, address, tuple(files))
    attributes = netcdf.attributes_of(dataset)
    if indexes := _anndata_indexes(dataset):
        return indexes.label(stored, attributes, dataset.file.id)
    dimensions = netcdf.dimensions_of(dataset)
    names = [dimension.name for dimension in dimensions] or [None] * dataset.ndim
    find = functools.partial(netcdf.find_coordinate, dataset, stack)

    def frame() -> Frame:
        return frame_of(names, attributes, dataset.parent.attrs if dataset.name else {}, find)

    stored = dataclasses.replace(stored, older_dimensions=netcdf.older_dimensions_of(dataset))
    return stored.with_frame(dimensions, frame, find)


def _anndata_indexes(dataset: h5py.Dataset) -> anndata.Indexes | None:
    file = dataset.file
    return anndata.indexes_of(
        file, dataset.name or "", dataset.shape, lambda path: netcdf.through_library(file[path])
    )


def dimensions_of_dataset(dataset: h5py.Dataset) -> tuple[Dimension, ...]:
    """The names and labels of a dataset's axes, or none."""
    indexes = _anndata_indexes(dataset)
    return indexes.dimensions(dataset.file.id) if indexes else netcdf.dimensions_of(dataset)
