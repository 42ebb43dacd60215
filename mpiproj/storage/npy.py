"""NumPy's .npy files."""

import contextlib
import warnings

import numpy as np

from mpiproj.arrays.columns import Aligned, Column
from mpiproj.errors import InputError
from mpiproj.storage.raw import Raw, unreadable
from mpiproj.storage.stored import Address, Stored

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
