"""A radius for each vector of a job, from a file. Very many stay there, and each tile reads its own."""

import contextlib
import zlib
from typing import Any

import numpy as np

from mpiproj.arguments import number
from mpiproj.arrays.blocks import share
from mpiproj.arrays.boxes import Axes
from mpiproj.arrays.columns import FLOAT64, Column, column_without_repeats, filled, without_repeats
from mpiproj.arrays.segments import row_namer
from mpiproj.parallel.team import Team
from mpiproj.sets.checks import refuse_bad_radii
from mpiproj.sets.description import Description
from mpiproj.storage.foreign import open_lazily
from mpiproj.storage.input_files import InputFiles, with_new_axis
from mpiproj.storage.joining import check_same_in_all, join_files
from mpiproj.storage.stored import Address, Stored

_CHECKED_AT_ONCE = 1 << 20


def open_radius(
    given: Any, source: InputFiles, d: Stored, axes: Axes | None, team: Team, stack: contextlib.ExitStack
) -> Any:
    """A `Stored` for a radius outside memory, and else what was given. Collective.

    An address without a file is a dataset of the inputs. It is joined as d has been, if that has added vectors.
    """
    if not isinstance(given, Address) or given.file:
        return open_lazily(given, "radius", stack) or given
    source = source._replace(dataset=given.dataset)
    unstacked = source._replace(new_axis=None)
    first = unstacked.open(source.paths[0], stack)
    if not source.are_joined:
        return first

    if axes is not None and 0 in axes.outer:
        part = first if source.new_axis is None else with_new_axis(first, source.new_axis)
        if part.names and all(part.names) and set(part.names) <= set(d.names):
            if d.names[0] in part.names:
                return join_files(source, part, part.names.index(d.names[0]), team, stack)
        elif len(part.shape) == len(axes.outer):
            return join_files(source, part, 0, team, stack)
    check_same_in_all(unstacked, first, team)
    return first


def check_radii(radius: Any, onto: Description, team: Team) -> bool:
    """Check what `resolve_parameters` has left to a job, and return whether some vector's radius is NaN. Collective."""
    if isinstance(radius, float):
        # A result records the radius of a whole file as a finite number.
        number(radius, "radius", signed=True)
        return False
    if not isinstance(radius, Column):
        return bool(np.isnan(without_repeats(radius)).any())

    distinct = column_without_repeats(radius)
    name = row_namer(distinct.shape)
    start, stop = share(distinct.size, team.rank, team.size)
    has_nan = False
    for first in range(start, stop, _CHECKED_AT_ONCE):
        team.watch.poll()
        radii = filled(distinct.read(first, min(first + _CHECKED_AT_ONCE, stop)), FLOAT64)
        refuse_bad_radii(radii, onto, lambda row, first=first: name(first + row))  # type: ignore[misc]
        has_nan |= bool(np.isnan(radii).any())
    return any(team.maxima(has_nan))


def describe_radius(radius: Any) -> Any:
    """What all ranks must have alike."""
    if isinstance(radius, Column):
        return f"a stored array of shape {radius.shape}"
    if isinstance(radius, np.ndarray):
        return f"an array of checksum {zlib.crc32(without_repeats(radius).tobytes())}"
    return radius
