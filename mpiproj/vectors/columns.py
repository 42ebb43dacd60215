"""Columns: vectors that are read a piece at a time, whatever holds them, as contiguous native floats."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mpiproj.errors import InputError

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)

_READ_THROUGH = 512
"""Reading a gap of this many entries costs less than another call to the library."""

_LONGEST_READ = 1 << 20
"""Scattered entries are taken from ranges of at most this length, which bounds the memory."""


class Column:
    """A vector that can be read by ranges. Pieces may be masked arrays until `working` has filled them."""

    dtype: np.dtype
    size: int
    masks = False
    """Whether entries can be masked."""
    in_place = False
    """Whether `read` copies nothing, so that pieces can be long."""
    on_disk = False
    grain = 1
    """The length of the pieces that can only be read whole, as compressed data is."""

    def read(self, start: int, stop: int) -> NDArray:
        """A range of entries, valid until this thread reads again."""
        raise NotImplementedError

    def take(self, places: NDArray) -> NDArray:
        """The entries at ascending positions, in new memory."""
        parts = [self.read(0, 0)]
        gaps = np.diff(places) > max(self.grain // 8, _READ_THROUGH)
        for run in np.split(places, np.flatnonzero(gaps) + 1) if places.size else ():
            for part in np.split(run, np.flatnonzero(np.diff(run // _LONGEST_READ)) + 1):
                parts.append(self.read(int(part[0]), int(part[-1]) + 1)[part - part[0]])
        return _join(parts)

    def boundary(self, place: int) -> int:
        """The nearest position, at or before `place`, at which the vector can be split for free."""
        return place

    def restrict(self, start: int, stop: int) -> None:
        """Hear that only this range will be read."""


def _join(parts: list[NDArray]) -> NDArray:
    return np.ma.concatenate(parts) if any(map(is_masked, parts)) else np.concatenate(parts)


def boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """The few boxes of an array that make up a range of its entries in C order."""
    if not shape:
        yield from [()] * (stop > start)
        return
    row = math.prod(shape[1:])
    while start < stop:
        index, skipped = divmod(start, row)
        rows = 0 if skipped else (stop - start) // row
        if rows:
            yield (slice(index, index + rows), *(slice(0, length) for length in shape[1:]))
            start += rows * row
        else:
            end = min(stop - index * row, row)
            yield from ((slice(index, index + 1), *box) for box in boxes(shape[1:], skipped, end))
            start = index * row + end


class Sliced(Column):
    """Anything that is sliced like an array, in C order."""

    def __init__(self, array: Any) -> None:
        self.array, self.dtype, self.size = array, np.dtype(array.dtype), math.prod(array.shape)

    def _box(self, box: tuple[slice, ...]) -> NDArray:
        return self.array[box]

    def read(self, start: int, stop: int) -> NDArray:
        parts = [np.ravel(self._box(box)) for box in boxes(tuple(self.array.shape), start, stop)]
        return parts[0] if len(parts) == 1 else _join([np.empty(0, self.dtype), *parts])


class InMemory(Sliced):
    """A NumPy array of any layout, masked or not."""

    def __init__(self, array: NDArray) -> None:
        self.mask = InMemory(np.ma.getmaskarray(array)) if is_masked(array) else None
        self.masks = self.mask is not None
        data = np.asarray(array)
        flags = data.flags
        if flags.c_contiguous or data.ndim == 1:
            data = data[:] if data.ndim == 1 else data.reshape(-1)
            data.setflags(write=False)
        self.array, self.dtype, self.size = data, data.dtype, data.size
        self.in_place = flags.c_contiguous and flags.aligned and not self.masks

    def read(self, start: int, stop: int) -> NDArray:
        data = self.array[start:stop] if self.in_place else super().read(start, stop)
        return np.ma.MaskedArray(data, self.mask.read(start, stop)) if self.mask else data

    def take(self, places: NDArray) -> NDArray:
        data = self.array[places if self.array.ndim == 1 else np.unravel_index(places, self.array.shape)]
        return np.ma.MaskedArray(data, self.mask.take(places)) if self.mask else data


class Constant(Column):
    """One number, repeated."""

    def __init__(self, value: float, size: int) -> None:
        self.value, self.size, self.dtype = value, size, FLOAT64
        self._piece = np.empty(0)

    def read(self, start: int, stop: int) -> NDArray:
        piece = self._piece
        if piece.size < stop - start:
            piece = self._piece = np.full(stop - start, self.value)
        return piece[: stop - start]

    def take(self, places: NDArray) -> NDArray:
        return np.full(places.size, self.value)


class Converted(Column):
    """Another column, seen through a function of its entries."""

    def __init__(self, source: Column, convert: Callable[[NDArray], NDArray], dtype: DTypeLike) -> None:
        self.source, self.convert, self.dtype = source, convert, np.dtype(dtype)
        self.size, self.masks, self.on_disk, self.grain = (
            source.size,
            source.masks,
            source.on_disk,
            source.grain,
        )

    def read(self, start: int, stop: int) -> NDArray:
        return self.convert(self.source.read(start, stop))

    def take(self, places: NDArray) -> NDArray:
        return self.convert(self.source.take(places))

    def boundary(self, place: int) -> int:
        return self.source.boundary(place)

    def restrict(self, start: int, stop: int) -> None:
        self.source.restrict(start, stop)


def is_masked(array: Any) -> bool:
    """Whether this is a masked array with a masked entry. Does not import numpy.ma for ordinary arrays."""
    return type(array) is not np.ndarray and np.ma.is_masked(array)


def _holds_masks(value: Any) -> bool:
    """Whether nested lists hold a masked array, whose mask NumPy would drop."""
    if not isinstance(value, list | tuple):
        return isinstance(value, np.ma.MaskedArray)
    return not set(map(type, value)) <= {float, int} and any(map(_holds_masks, value))


def _stacked(value: Any) -> NDArray:
    return (
        np.ma.stack(list(map(_stacked, value))) if isinstance(value, list | tuple) else np.ma.asarray(value)
    )


def as_array(value: Any, name: str) -> NDArray:
    """An argument as an array of numbers, with no copy if it is one."""
    if type(value) is not np.ndarray and not isinstance(value, np.ma.MaskedArray):
        if hasattr(value, "toarray"):
            raise InputError(f"{name} is a sparse matrix; pass {name}.toarray()")
        try:
            value = _stacked(value) if _holds_masks(value) else np.asarray(value)
            if value.dtype == object and all(hasattr(item, "__float__") for item in value.flat):
                value = value.astype(np.float64)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{name} is not an array of numbers: {error}") from None
    if value.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {value.dtype}")
    return value


def working_type(dtype: np.dtype) -> np.dtype:
    """The type in which entries of this type are projected."""
    if dtype is FLOAT64:
        return dtype
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    return FLOAT32 if dtype.kind == "f" and dtype.itemsize <= 4 else FLOAT64


def filled(array: NDArray, dtype: np.dtype, fill: float = np.nan) -> NDArray:
    """An array in contiguous memory of the given type, with `fill` where it is masked."""
    if (
        type(array) is np.ndarray
        and array.dtype == dtype
        and array.flags.c_contiguous
        and array.flags.aligned
    ):
        return array
    with np.errstate(over="ignore", invalid="ignore"):
        data = np.array(array, dtype, order="C")
    if is_masked(array):
        data[np.ma.getmaskarray(array)] = fill
    return data


def working(column: Column, dtype: np.dtype, fill: float = np.nan) -> Column:
    """A column whose pieces the kernels accept."""
    if column.in_place and column.dtype == dtype:
        return column
    return Converted(column, lambda piece: filled(piece, dtype, fill), dtype)
