"""Opening an input file of any format that is taken, and naming those that are not."""

import contextlib
import os
import stat

import h5py

from mpiproj.errors import InputError, require_posix
from mpiproj.storage.hdf5 import open_hdf5
from mpiproj.storage.npy import open_npy
from mpiproj.storage.raw import unreadable
from mpiproj.storage.stored import Address, Stored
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
