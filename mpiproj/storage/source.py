"""Opening the array in an input file of any format that is taken, and naming the formats that are not."""

import contextlib
import functools
import os
import posixpath
import stat
import warnings

import h5py
import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.columns import Aligned, Column, Converted, InMemory
from mpiproj.errors import InputError, require_posix
from mpiproj.storage import netcdf
from mpiproj.storage.catalogue import find, objection
from mpiproj.storage.conventions import decoded
from mpiproj.storage.coordinates import Coordinate, Frame, frame_of
from mpiproj.storage.hdf5 import HDF5_ERRORS, open_file, plain_column
from mpiproj.storage.raw import Raw, unreadable
from mpiproj.storage.stored import Address, Stored
from mpiproj.storage.virtual import Virtual, origin_of
from mpiproj.storage.zarr_store import open_zarr, root_of

_CONVERT = "save the vector as HDF5 or .npy"
_OTHER_FORMATS = {
    (
        b"CDF\x01",
        b"CDF\x02",
        b"CDF\x05",
    ): "a classic netCDF file; convert it to netCDF-4: nccopy -k nc4 IN OUT",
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


def first_bytes(path: str, count: int = 512) -> bytes:
    """The start of an ordinary file that is not empty."""
    require_posix()
    try:
        mode = os.stat(path).st_mode
        if not stat.S_ISREG(mode):  # opening a pipe would wait for ever
            raise unreadable(
                path, f"it is a {'folder' if stat.S_ISDIR(mode) else 'pipe or device'}, not a file"
            )
        with open(path, "rb") as file:
            start = file.read(count)
    except OSError as error:
        raise unreadable(path, error) from error
    if not start:
        raise unreadable(path, "the file is empty")
    return start


def open_vector(address: Address, stack: contextlib.ExitStack) -> Stored:
    """Open a vector, and keep it open as long as `stack` is."""
    path = address.file
    start = b"" if os.path.isdir(path) else first_bytes(path)
    if (not start or start.startswith(b"PK")) and (root := root_of(path)) is not None:
        return open_zarr(address, root, stack)
    start = start or first_bytes(path)
    if start.startswith(b"\x93NUMPY"):
        if address.dataset not in (None, "", "d"):
            hint = "weights in a file of their own go in --weights-file"
            raise InputError(
                f"{path} is a .npy file, which holds one array and no dataset {address.dataset}; " + hint
            )
        return open_npy(path, stack)
    if h5py.is_hdf5(path):
        return open_hdf5(address, stack)
    kind = "neither HDF5 nor .npy" if b"\0" in start else "text, not HDF5 or .npy"
    kind = next(
        (name for marks, name in _OTHER_FORMATS.items() if start.startswith(marks)), f"{kind}; {_CONVERT}"
    )
    if start[4:10] == b'\0\0\0\0{"':  # the length of a header in JSON, and its start
        kind = f"a safetensors file; load the tensor with the safetensors package, and {_CONVERT}"
    raise InputError(f"{path} is {kind}")


_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
    (3, 0): np.lib.format.read_array_header_2_0,  # it differs only in the names of fields
}


def open_npy(path: str, stack: contextlib.ExitStack) -> Stored:
    """Open the array of a .npy file."""
    file = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, fortran, dtype = _HEADER_READERS[np.lib.format.read_magic(file)](file)
        np.broadcast_to(False, shape)  # refuses a shape that no array can have
    except Exception as error:
        raise unreadable(path, f"its .npy header is damaged ({error})") from error
    if dtype.kind not in "biufc":
        known = "; NumPy saves bfloat16 without its type, so save it as float32" * (dtype.str[1:] == "V2")
        raise InputError(f"{path} holds {dtype}, not numbers{known}")
    transposed = fortran and sum(side > 1 for side in shape) > 1
    column: Column = Raw(file.fileno(), file.tell(), dtype, shape[::-1] if transposed else shape, path)
    if transposed:
        column = Aligned(column, range(len(shape))[::-1], shape)
    return Stored(column, Address(path), (path,))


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
