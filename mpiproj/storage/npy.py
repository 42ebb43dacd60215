"""NumPy's .npy files."""

import contextlib
import math

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.storage.raw import Raw, unreadable
from mpiproj.storage.stored import Address, Stored
from mpiproj.vectors.columns import Column, Sliced

_HELD = 1 << 25
_WINDOW = 1 << 23


class _Transposed(Sliced):
    """An array in Fortran order. A range in C order lies all over the file, so long ranges are fetched and held."""

    on_disk = True

    def __init__(self, raw: Raw, shape: tuple[int, ...]) -> None:
        super().__init__(np.broadcast_to(np.zeros((), raw.dtype), shape))
        self.raw, self.shape = raw, shape
        self.grain = max(_HELD // raw.dtype.itemsize, 2)
        self._start, self._held = 0, np.empty(0, raw.dtype)

    def _box(self, box: tuple[slice, ...]) -> NDArray:
        result = np.empty([side.stop - side.start for side in box], self.dtype)
        self._copy(box, result, 0)
        return result

    def _copy(self, box: tuple[slice, ...], target: NDArray, origin: int) -> None:
        """Fill a box over the first axes, from the sub-array that starts at `origin`."""
        *inner, last = box
        stride = math.prod(self.shape[: len(inner)])
        if not inner:
            target[:] = self.raw.read(origin + last.start, origin + last.stop)
        elif stride <= 1024 or 16 * target[..., 0].size >= stride <= _WINDOW // 8:
            for start in range(last.start, last.stop, step := max(1, _WINDOW // 8 // stride)):
                count = min(step, last.stop - start)
                window = self.raw.read(origin + start * stride, origin + (start + count) * stride)
                window = window.reshape((*self.shape[: len(inner)], count), order="F")
                target[..., start - last.start :][..., :count] = window[tuple(inner)]
        else:
            for k in range(last.start, last.stop):
                self._copy(tuple(inner), target[..., k - last.start], origin + k * stride)

    def read(self, start: int, stop: int) -> NDArray:
        if stop > start and not self._start <= start <= stop <= self._start + self._held.size:
            self._held = self._held[:0].copy()
            self._start, self._held = (
                start,
                super().read(start, min(max(stop, start + self.grain), self.size)),
            )
        return self._held[start - self._start : stop - self._start]


def open_npy(path: str, stack: contextlib.ExitStack) -> Stored:
    """Open the array of a .npy file."""
    file = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, fortran, dtype = (
            np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        )(file)
    except Exception as error:
        raise unreadable(path, f"its .npy header is damaged ({error})") from error
    if dtype.kind not in "biufc":
        raise InputError(f"{path} holds {dtype}, not numbers")
    raw = Raw(file.fileno(), file.tell(), dtype, math.prod(shape), path)
    column: Column = _Transposed(raw, shape) if fortran and sum(side > 1 for side in shape) > 1 else raw
    return Stored(column, shape, Address(path), (path,))
