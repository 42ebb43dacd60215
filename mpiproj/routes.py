"""Many vectors at once, or one short one, in this process."""

import functools

import numpy as np
from numpy.typing import NDArray

from mpiproj.checks.arguments import Batch
from mpiproj.checks.entries import first_flaw
from mpiproj.errors import InputError, NoRoomError
from mpiproj.kernels.row_lanes import SAFE_RADII
from mpiproj.methods.auto.short import SHORT
from mpiproj.parallel.team import Team, run_threads
from mpiproj.result import refuse_overflow, write_dense
from mpiproj.sets import ConvexSet
from mpiproj.vectors.blocks import Block, Chunk, share

_PER_THREAD = 1 << 15
"""Fewer entries than this are done before a thread has started."""


def _rows(batch: Batch, which: slice | int) -> Chunk:
    whole = slice(None) if isinstance(which, slice) else 0
    return batch.rows.like(matrix[which if len(matrix) > 1 else whole] for matrix in batch.rows.arrays)


def _explain(batch: Batch, onto: ConvexSet, row: int, masks: bool) -> InputError:
    chunk, name = _rows(batch, row), batch.row_name(row)
    flaw = first_flaw(chunk, onto._rules, masks, lambda index: batch.where(row * chunk.d.size + index))
    return flaw or onto._row_error(chunk, float(batch.radii[row]), name and f" in {name}")


def project_batch(
    batch: Batch, onto: ConvexSet, method: str, threads: int, masks: bool, with_result: bool
) -> tuple[NDArray, NDArray]:
    """The threshold of each row, and the projected rows if they are wanted."""
    d = batch.rows.d
    count, length = d.shape
    taus, out = np.empty(count), np.empty((count if with_result else 1, length), d.dtype)
    if method != "auto" or length > SHORT:
        failed = _one_by_one(batch, onto, method, threads, taus, out if with_result else None)
    elif batch.axis is None:
        failed = onto._project_rows(batch.rows, batch.radii, False, taus, out)
    else:
        abreast = bool(SAFE_RADII[0] <= batch.radii.min() and batch.radii.max() <= SAFE_RADII[1])

        def work(start: int, stop: int) -> int:
            part = slice(start, stop)
            target = out[part] if with_result else np.empty_like(out)
            row = onto._project_rows(_rows(batch, part), batch.radii[part], abreast, taus[part], target)
            return row if row < 0 else start + row

        parts = max(1, min(threads, count, d.size // _PER_THREAD))
        outcomes = run_threads([functools.partial(work, *share(count, k, parts)) for k in range(parts)])
        failed = next((row for row in outcomes if row >= 0), -1)
    if failed >= 0:
        raise _explain(batch, onto, failed, masks)
    return taus, out


def _one_by_one(
    batch: Batch, onto: ConvexSet, method: str, threads: int, taus: NDArray, out: NDArray | None
) -> int:
    for row in range(taus.size):
        block, team = Block.holding(_rows(batch, row)), Team(threads)
        try:
            solution = onto._solve(block, float(batch.radii[row]), method, team)
            refuse_overflow(block, solution, team)
        except NoRoomError:
            raise
        except InputError:
            return row
        taus[row] = solution.tau
        if out is not None:
            write_dense(block, solution, team, out[row])
    return -1
