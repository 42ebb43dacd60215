"""Boxes of an array, and grids of them. A box is a slice for each axis, with its start and stop given."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Shape = tuple[int, ...]
Box = tuple[slice, ...]


def whole_box(shape: Shape) -> Box:
    return tuple(slice(0, side) for side in shape)


def sides(box: Box) -> Shape:
    return tuple(side.stop - side.start for side in box)


def within(box: Box, outer: Box) -> Box:
    """A box, counted from the corner of one that holds it."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True))


def overlap(one: Box, other: Box) -> Box:
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True))


def first_place(box: Box, shape: Shape) -> int:
    """The position of a box's first entry, in C order."""
    place = 0
    for side, length in zip(box, shape, strict=True):
        place = place * length + side.start
    return place


def runs(box: Box, shape: Shape) -> tuple[NDArray, int]:
    """Where each run of neighbours in a box starts, in C order, and the length of the runs."""
    lengths = sides(box)
    axis = max((k for k, length in enumerate(lengths) if length < shape[k]), default=0)
    starts = np.array(first_place(box, shape))
    for k in range(axis):
        starts = np.add.outer(starts, np.arange(lengths[k]) * math.prod(shape[k + 1 :]))
    return starts.ravel(), math.prod(lengths[axis:])


def places_in(box: Box, shape: Shape, places: NDArray) -> NDArray:
    """Positions in an array, from positions in a box of it."""
    starts, length = runs(box, shape)
    if starts.size == 1:
        return starts[0] + places
    run, within_run = np.divmod(places, length)
    return starts[run] + within_run


def count_before(box: Box, shape: Shape, place: int) -> int:
    """How many entries of a box come before a position of the array, in C order."""
    count = 0
    for axis, side in enumerate(box):
        index, place = divmod(place, math.prod(shape[axis + 1 :]))
        count += (min(max(index, side.start), side.stop) - side.start) * math.prod(sides(box[axis + 1 :]))
        if not side.start <= index < side.stop:
            break
    return count


def boxes_of_range(shape: Shape, start: int, stop: int) -> Iterator[Box]:
    """The few boxes of an array that make up a range of its entries in C order."""
    if not shape:
        yield from [()] * (stop > start)
        return
    row = math.prod(shape[1:])
    while start < stop:
        index, skipped = divmod(start, row)
        rows = 0 if skipped else (stop - start) // row
        if rows:
            yield (slice(index, index + rows), *whole_box(shape[1:]))
            start += rows * row
        else:
            end = min(stop - index * row, row)
            yield from ((slice(index, index + 1), *box) for box in boxes_of_range(shape[1:], skipped, end))
            start = index * row + end


def tile_shape(unit: Shape, shape: Shape, most: int) -> Shape:
    """The sides of a box of whole units with at most so many entries, or else of one unit. Last axes grow first."""
    result = [max(min(pair), 1) for pair in zip(unit, shape, strict=True)]
    for axis in reversed(range(len(shape))):
        result[axis] = max(min(result[axis] * max(most // math.prod(result), 1), shape[axis]), 1)
    return tuple(result)


def leading_shape(shape: Shape, most: int) -> Shape:
    """The sides of the largest box, of at most so many entries, that an array in C order starts with."""
    return tile_shape((1,) * len(shape), shape, most)


def slab_of(chunks: Shape, shape: Shape) -> Shape:
    """The sides of the shortest range in C order that is made of whole chunks."""
    chunks = tuple(min(pair) for pair in zip(chunks, shape, strict=True))
    axis = next((k for k, side in enumerate(chunks) if side > 1), len(shape))
    return (*chunks[: axis + 1], *shape[axis + 1 :])


class Grid(NamedTuple):
    """An array cut into tiles, which are numbered in C order. The last along each axis may be short."""

    shape: Shape
    tile: Shape

    @property
    def counts(self) -> Shape:
        return tuple(-(-length // side) for length, side in zip(self.shape, self.tile, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.counts)

    def box(self, number: int) -> Box:
        result = []
        for length, side in zip(self.shape[::-1], self.tile[::-1], strict=True):
            number, index = divmod(number, -(-length // side))
            result.append(slice(index * side, min((index + 1) * side, length)))
        return tuple(result[::-1])

    def touched_by(self, box: Box) -> list[int]:
        """The numbers of the tiles that a box overlaps."""
        numbers = [0] if all(sides(box)) else []
        for part, side, count in zip(box, self.tile, self.counts, strict=True):
            numbers = [
                n * count + k for n in numbers for k in range(part.start // side, -(-part.stop // side))
            ]
        return numbers

    def cut(self, box: Box) -> list[Box]:
        """The parts of a box that lie in each tile."""
        return [overlap(box, self.box(number)) for number in self.touched_by(box)]
