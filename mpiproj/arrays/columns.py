"""Columns: arrays that are read a piece at a time, whatever holds them, as ranges in C order or as boxes."""

import bisect
import copy
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mpiproj.arrays.boxes import Box, Shape, boxes_of_range, leading_shape, sides, whole_box, within
from mpiproj.parallel.team import Team

FLOAT32 = np.dtype(np.float32)
FLOAT64 = np.dtype(np.float64)

_READ_THROUGH = 512
"""Reading a gap of this many entries costs less than another call to the library."""

_LONGEST_READ = 1 << 20
"""Scattered entries are taken from ranges of at most this length, which bounds the memory."""

SHORTEST_RUN = 2048
"""Copying so many neighbours from a file takes about as long as asking for them."""


class Column:
    """An array, seen as a vector in C order. Pieces may be masked arrays until `working_column` has filled them."""

    dtype: np.dtype
    shape: Shape
    size: int
    masks = False
    """Whether entries can be masked."""
    in_place = False
    """Whether `read` copies nothing, so that pieces can be long."""
    on_disk = False
    chunks: Shape | None = None
    """The sides of the boxes that are stored together, or None for C order. See `storage.reorder`."""
    compressed = False
    """Whether a part of a chunk costs as much as the whole."""
    grain = 1
    """The length of the ranges that are read whole and held."""

    def read(self, start: int, stop: int) -> NDArray:
        """A range of entries, valid until this thread reads again."""
        parts = [self.box(box).reshape(-1) for box in boxes_of_range(self.shape, start, stop)]
        return parts[0] if len(parts) == 1 else concatenate_masked([np.empty(0, self.dtype), *parts])

    def box(self, box: Box) -> NDArray:
        """A box of entries, in its shape. It stays valid, and may be read-only."""
        raise NotImplementedError

    def load(self) -> NDArray:
        """All entries, as a `box`."""
        return self.box(whole_box(self.shape))

    def take(self, places: NDArray) -> NDArray:
        """The entries at ascending positions, in new memory."""
        return take_by_ranges(self.read, places, max(self.grain // 8, _READ_THROUGH))

    def boundary(self, place: int) -> int:
        """The nearest position, at or before `place`, at which the vector can be split for free."""
        return place

    def prepare(self, start_of: Callable[[int], int], team: Team) -> None:
        """Get ready for each rank to read only the range from its start to the next rank's. Collective."""

    @property
    def unit(self) -> Shape:
        """The sides of the smallest box that is read at full speed."""
        return self.chunks or leading_shape(self.shape, SHORTEST_RUN if self.on_disk else 1)


def take_by_ranges(read: Callable[[int, int], NDArray], places: NDArray, gap: int) -> NDArray:
    """The entries at ascending positions, from reads that run through gaps of up to this length."""
    parts = [read(0, 0)]  # gives the type, if there are no places
    if places.size:
        after_a_gap = np.flatnonzero(np.diff(places) > gap) + 1
        for run in np.split(places, after_a_gap):
            in_a_new_range = np.flatnonzero(np.diff(run // _LONGEST_READ)) + 1
            for wanted in np.split(run, in_a_new_range):
                first = int(wanted[0])
                parts.append(read(first, int(wanted[-1]) + 1)[wanted - first])
    return concatenate_masked(parts)


def concatenate_masked(parts: list[NDArray]) -> NDArray:
    """Arrays one after the other, with their masks."""
    return np.ma.concatenate(parts) if any(map(is_masked, parts)) else np.concatenate(parts)


def assemble_box(box: Box, parts: Sequence[Box], read: Callable[[Box], NDArray], dtype: np.dtype) -> NDArray:
    """A box, from the smaller boxes that it is made of."""
    if len(parts) == 1:
        return read(parts[0])
    result = np.empty(sides(box), dtype)
    for part in parts:
        piece = read(part)
        if is_masked(piece):
            result = np.ma.asarray(result)
        result[within(part, box)] = piece
    return result


class InMemory(Column):
    """A NumPy array of any layout, masked or not."""

    def __init__(self, array: NDArray) -> None:
        self.mask = InMemory(np.ma.getmaskarray(array)) if is_masked(array) else None
        self.masks = self.mask is not None
        data = np.asarray(array)
        flags = data.flags
        self.shape = data.shape
        self.dtype = data.dtype
        self.size = data.size
        self.in_place = flags.c_contiguous and flags.aligned and not self.masks
        if flags.c_contiguous or data.ndim == 1:
            # A flat view of our own, so that making it read-only leaves the caller's array as it is.
            data = data[:] if data.ndim == 1 else data.reshape(-1)
            data.setflags(write=False)
        self.array = data

    def read(self, start: int, stop: int) -> NDArray:
        if self.array.ndim == 1 and not self.masks:
            return self.array[start:stop]
        return super().read(start, stop)

    def box(self, box: Box) -> NDArray:
        data = np.asarray(self.array.reshape(self.shape)[box], self.dtype)  # a box of no axes gives a scalar
        return np.ma.MaskedArray(data, self.mask.box(box)) if self.mask else data

    def take(self, places: NDArray) -> NDArray:
        indices = places if self.array.ndim == 1 else np.unravel_index(places, self.array.shape)
        data = self.array[indices]
        return np.ma.MaskedArray(data, self.mask.take(places)) if self.mask else data


def as_column(array: NDArray | Column) -> Column:
    return array if isinstance(array, Column) else InMemory(array)


class Constant(Column):
    """One number, repeated. Its ranges have a stride of 0, and take no memory."""

    in_place = True

    def __init__(self, value: float, size: int) -> None:
        self.value = value
        self.shape = (size,)
        self.size = size
        self.dtype = FLOAT64
        self._repeated = np.ndarray((size,), FLOAT64, np.float64(value).tobytes(), strides=(0,))

    def read(self, start: int, stop: int) -> NDArray:
        return self._repeated[start:stop]

    def box(self, box: Box) -> NDArray:
        return np.broadcast_to(self.value, sides(box))

    def take(self, places: NDArray) -> NDArray:
        return np.full(places.size, self.value)


class Converted(Column):
    """Another column, seen through a function of each entry."""

    def __init__(
        self, source: Column, convert: Callable[[NDArray], NDArray], dtype: DTypeLike, masks: bool = False
    ) -> None:
        self.convert = convert
        self.dtype = np.dtype(dtype)
        self.masks = masks or source.masks
        self._follow(source)

    def _follow(self, source: Column) -> None:
        self.source = source
        self.shape = source.shape
        self.size = source.size
        self.on_disk = source.on_disk
        self.chunks = source.chunks
        self.compressed = source.compressed
        self.grain = source.grain

    def over(self, source: Column) -> "Converted":
        """The same function of another view of the source's entries."""
        column = copy.copy(self)
        column._follow(source)
        return column

    def read(self, start: int, stop: int) -> NDArray:
        return self.convert(self.source.read(start, stop))

    def box(self, box: Box) -> NDArray:
        return self.convert(self.source.box(box))

    def take(self, places: NDArray) -> NDArray:
        return self.convert(self.source.take(places))

    def boundary(self, place: int) -> int:
        return self.source.boundary(place)

    def prepare(self, start_of: Callable[[int], int], team: Team) -> None:
        self.source.prepare(start_of, team)


class Aligned(Column):
    """Another column, transposed and broadcast: its axis k becomes ``axes[k]``, and it repeats along the others."""

    def __init__(self, source: Column, axes: Sequence[int], shape: Shape) -> None:
        self.source = source
        self.axes = axes
        self.shape = shape
        self.size = math.prod(shape)
        self.dtype = source.dtype
        self.masks = source.masks
        self.on_disk = source.on_disk
        self.compressed = source.compressed
        unit = dict(zip(axes, source.unit, strict=True))
        self.chunks = tuple(unit.get(axis, 1) for axis in range(len(shape)))

    def box(self, box: Box) -> NDArray:
        in_source = tuple(
            slice(0, 1) if length == 1 else box[axis]
            for axis, length in zip(self.axes, self.source.shape, strict=True)
        )
        return broadcast_along(self.source.box(in_source), self.axes, sides(box))


class Permuted(Column):
    """Another column, with its positions along some axes in another order. Those axes are read whole."""

    def __init__(self, source: Column, orders: Sequence[NDArray | None]) -> None:
        self.source = source
        self.orders = orders
        self.shape = source.shape
        self.size = source.size
        self.dtype = source.dtype
        self.masks = source.masks
        self.on_disk = source.on_disk
        self.compressed = True
        self.chunks = tuple(
            side if order is None else order.size for side, order in zip(source.unit, orders, strict=True)
        )

    def box(self, box: Box) -> NDArray:
        whole = [
            side if order is None else slice(0, order.size)
            for side, order in zip(box, self.orders, strict=True)
        ]
        piece = self.source.box(tuple(whole))
        for axis, order in enumerate(self.orders):
            if order is not None:
                piece = piece.take(order[box[axis]], axis)
        return piece


class Concatenated(Column):
    """Columns of these shapes, one after the other along an axis. `part` gives the one of a number."""

    def __init__(
        self, shapes: Sequence[Shape], axis: int, dtype: np.dtype, part: Callable[[int], Column]
    ) -> None:
        self.axis = axis
        self.part = part
        self.edges = [0, *itertools.accumulate(shape[axis] for shape in shapes)]
        self.shape = (*shapes[0][:axis], self.edges[-1], *shapes[0][axis + 1 :])
        self.size = math.prod(self.shape)
        self.dtype = dtype

    def _with_side(self, box: Box, start: int, stop: int) -> Box:
        """The box with another range along the axis."""
        return (*box[: self.axis], slice(start, stop), *box[self.axis + 1 :])

    def _fetch(self, box: Box) -> NDArray:
        """A box that lies within one part."""
        side = box[self.axis]
        number = bisect.bisect_right(self.edges, side.start) - 1
        origin = self.edges[number]
        in_part = self._with_side(box, side.start - origin, side.stop - origin)
        return self.part(number).box(in_part).astype(self.dtype, copy=False)

    def box(self, box: Box) -> NDArray:
        side = box[self.axis]
        first = bisect.bisect_right(self.edges, side.start)
        last = bisect.bisect_left(self.edges, side.stop)
        cuts = sorted({side.start, *self.edges[first:last], side.stop})  # an empty part repeats an edge
        pieces = [self._with_side(box, start, stop) for start, stop in itertools.pairwise(cuts)]
        return assemble_box(box, pieces, self._fetch, self.dtype)


def broadcast_along(array: NDArray, axes: Sequence[int], shape: Shape) -> NDArray:
    """A view of an array whose axis k becomes ``axes[k]``, repeated along the others to fill a shape."""
    if is_masked(array):
        data = broadcast_along(np.asarray(array), axes, shape)
        mask = broadcast_along(np.ma.getmaskarray(array), axes, shape)
        return np.ma.MaskedArray(data, mask)
    in_order = np.asarray(array).transpose(np.argsort(axes).tolist())
    new_axes = [axis for axis in range(len(shape)) if axis not in axes]
    return np.broadcast_to(np.expand_dims(in_order, new_axes), shape)


def repeated(column: Column, axes: Sequence[int], shape: Shape) -> Column:
    """`Aligned`, but a short column is loaded first, so that it is not read again for each repeat."""
    if column.size > _LONGEST_READ:
        return Aligned(column, axes, shape)
    return InMemory(broadcast_along(column.load(), axes, shape))


def is_masked(array: Any) -> bool:
    """Whether this is a masked array with a masked entry. Does not import numpy.ma for ordinary arrays."""
    return type(array) is not np.ndarray and np.ma.is_masked(array)


def working_type(dtype: np.dtype) -> np.dtype:
    """The type in which entries of this type are projected."""
    if dtype is FLOAT64:
        return dtype
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    return FLOAT32 if dtype.kind == "f" and dtype.itemsize <= 4 else FLOAT64


def without_repeats(array: NDArray) -> NDArray:
    """An array without the repeats that broadcasting has made."""
    strides = array.strides
    if is_masked(array):  # its mask need not repeat where its values do
        strides = tuple(map(any, zip(strides, np.ma.getmaskarray(array).strides, strict=True)))
    box = [slice(None) if stride else slice(1) for stride in strides]
    return array[(*box, ...)]  # the ellipsis keeps an array without axes an array


def column_without_repeats(column: Column) -> Column:
    """A column with length 1 along each axis that it has been broadcast along."""
    if isinstance(column, Aligned):
        lengths = dict(zip(column.axes, column.source.shape, strict=True))
        shape = tuple(lengths.get(axis, 1) for axis in range(len(column.shape)))
        return Aligned(column.source, column.axes, shape)
    if isinstance(column, InMemory) and not column.in_place:
        return InMemory(without_repeats(column.load()))
    return column


def filled(array: Any, dtype: np.dtype, fill: Any = np.nan) -> NDArray:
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
        with np.errstate(over="ignore"):
            np.copyto(data, fill, where=np.ma.getmaskarray(array))
    return data


class _FilledFrom(Converted):
    """A column with the entries of another where it is masked."""

    def __init__(self, source: Column, dtype: np.dtype, fill: Column) -> None:
        super().__init__(source, np.asarray, dtype)
        self.fill = fill

    def read(self, start: int, stop: int) -> NDArray:
        return filled(self.source.read(start, stop), self.dtype, self.fill.read(start, stop))

    def take(self, places: NDArray) -> NDArray:
        return filled(self.source.take(places), self.dtype, self.fill.take(places))


class Window(Column):
    """A range of another column, as a vector."""

    def __init__(self, source: Column, start: int, size: int) -> None:
        self.source = source
        self.start = start
        self.shape = (size,)
        self.size = size
        self.dtype = source.dtype
        self.masks = source.masks
        self.on_disk = source.on_disk
        self.grain = source.grain

    def read(self, start: int, stop: int) -> NDArray:
        return self.source.read(self.start + start, self.start + stop)

    def take(self, places: NDArray) -> NDArray:
        return self.source.take(self.start + places)


def working_column(column: Column, dtype: np.dtype, fill: float | Column = np.nan) -> Column:
    """A column whose ranges the kernels accept: contiguous, of this type, and with `fill` where it is masked."""
    if column.in_place and column.dtype == dtype:
        return column
    if isinstance(fill, Column) and column.masks:
        return _FilledFrom(column, dtype, fill)
    return Converted(column, lambda piece: filled(piece, dtype, fill), dtype)
