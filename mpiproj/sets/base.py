"""What every set provides."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiproj.checks import arguments, entries
from mpiproj.checks.arguments import Rules
from mpiproj.errors import InputError, out_of_range
from mpiproj.methods.problem import ChunkCounts, Support
from mpiproj.parallel.team import Team, team_for
from mpiproj.vectors.blocks import Block, Chunk


@dataclasses.dataclass(frozen=True)
class Solution:
    """A projection whose threshold is known, ready to be written a chunk at a time."""

    tau: float
    rebuild: Callable[[Chunk, int, NDArray], None]
    """Writes the result for a chunk at a position in the block. The target may be the chunk's own d."""
    support: Support | None = None
    chunk_counts: ChunkCounts | None = None
    may_overflow: bool = False


class ConvexSet(abc.ABC):
    """A set to project onto. Its constructor only stores; each call checks, on all ranks alike."""

    _rules: ClassVar[Rules]
    _quick: tuple[NDArray | None, bool, float] | None = None
    """For a set that one kernel can take with no further checks: its weights, if it is a ball, its radius."""

    @property
    def _name(self) -> str:
        return self._rules.name

    def _parameters(self) -> arguments.Parameters:
        return arguments.Parameters(*(getattr(self, name, None) for name in arguments.Parameters._fields))

    @abc.abstractmethod
    def _solve(self, block: Block, radius: float, method: str, team: Team) -> Solution:
        """Project a vector that is spread over the ranks. Collective."""

    @abc.abstractmethod
    def _project_rows(self, rows: Chunk, radii: NDArray, in_lanes: bool, taus: NDArray, out: NDArray) -> int:
        """Project each row of a matrix, and return the number of the first row that fails, or -1."""

    def _row_error(self, row: Chunk, radius: float, where: str) -> InputError:
        """Why a row with no bad entry could not be projected."""
        return out_of_range(where)

    @abc.abstractmethod
    def _measure(self, points: Chunk) -> NDArray:
        """Figures about each row of a matrix of points, a row a figure, which `_merge` joins across chunks."""

    def _merge(self, a: NDArray, b: NDArray) -> NDArray:
        return a + b

    @abc.abstractmethod
    def _holds(self, figures: NDArray, radius: NDArray | float, rtol: float, dtype: np.finfo) -> NDArray:
        """Whether the points that gave these figures lie in the set."""

    def _fault(self, block: Block) -> Callable[[int, int], InputError]:
        """A function that names the first bad entry in a range of a block."""

        def fault(start: int, stop: int) -> InputError:
            masks = block.columns[0] is not None and block.columns[0].masks
            where = lambda index: f"index {block.offset + start + index}"  # noqa: E731
            return entries.first_flaw(block.read(start, stop), self._rules, masks, where) or out_of_range()

        return fault

    def contains(
        self, v: ArrayLike, *, comm: Any = None, axis: int | None = None, rtol: float | None = None
    ) -> Any:
        """Test whether a point lies in the set, up to rounding. This is true of every projection onto it.

        Parameters
        ----------
        v : array_like
            The point; under `comm`, this rank's block of it.
        comm : mpi4py.MPI.Comm, optional
            Makes the call collective.
        axis : int, optional
            Test each vector along this axis.
        rtol : float, optional
            The allowed violation, relative to the radius or the point's norm. The default is 1e-12, or 1e-5
            for float32.

        Returns
        -------
        bool or ndarray of bool
            With an `axis`, an array shaped like `v` without that axis.

        Examples
        --------
        >>> from mpiproj import Simplex
        >>> Simplex().contains([0.25, 0.75])
        True
        >>> Simplex().contains([[0.25, 0.75], [0.5, 0.75]], axis=1)
        array([ True, False])
        """
        with team_for(comm).together() as team, np.errstate(all="ignore"):
            rtol = None if rtol is None else arguments.number(rtol, "rtol")
            array = arguments.entries(v, self._rules, "v")
            if axis is None:
                block, radius = arguments.block_of(array, self._rules, self._parameters(), team, "contains")
                dtype = np.finfo(block.read(0, 0).d.dtype)
                figures = self._measure_block(block, team)
                return team.decide(
                    lambda: bool(self._holds(figures, radius, _default(rtol, dtype), dtype)[0])
                )
            batch = arguments.rows_of(array, self._rules, self._parameters(), axis, comm)
            self._check_parameters(batch.rows, batch.where)
            dtype = np.finfo(batch.rows.d.dtype)
            holds = self._holds(
                self._measure(_widened(batch.rows)), batch.radii, _default(rtol, dtype), dtype
            )
            return holds.reshape(batch.shape)[()]

    def _check_parameters(self, points: Chunk, where: Callable[[int], str]) -> None:
        if error := entries.first_flaw(
            points._replace(d=np.zeros(points.d.shape, bool)), self._rules, False, where
        ):
            raise error

    def _measure_block(self, block: Block, team: Team) -> NDArray:
        def work(start: int, stop: int, thread: int) -> NDArray:
            chunk = block.read(start, stop)
            self._check_parameters(chunk, lambda index: f"index {block.offset + start + index}")
            return self._measure(_widened(chunk.pick(None)))

        figures = work(0, 0, 0)
        for part in block.buffered().sweep(team, work):
            figures = self._merge(figures, part)
        return team.combine(figures, self._merge)


def _default(rtol: float | None, dtype: np.finfo) -> float:
    return rtol if rtol is not None else 1e-5 if dtype.bits == 32 else 1e-12


def _widened(points: Chunk) -> Chunk:
    return points._replace(d=points.d.astype(np.result_type(points.d, np.float64), copy=False))


def measure_box(points: Chunk) -> NDArray:
    """Per row: the weighted sum, the sum of its terms' magnitudes, the weighted distance to the bounds, the
    number of entries that rule the point out, and the sum of the weights."""
    v, w, lower, upper = points
    w = np.broadcast_to(1.0 if w is None else w, v.shape)
    outside = np.abs(v - np.clip(v, 0.0 if lower is None else lower, upper))
    hopeless = ~np.isfinite(v) | ((w == 0) & (outside > 1e-7 * np.abs(v)))
    return np.array([term.sum(axis=-1) for term in (w * v, w * np.abs(v), w * outside, hopeless, w)])


def box_holds(
    figures: NDArray, radius: NDArray | float, rtol: float, dtype: np.finfo, at_most: bool
) -> NDArray:
    """Whether the sum is the radius, or `at_most` that, and the bounds hold."""
    total, size, outside, hopeless, weight = figures
    miss = np.maximum(total - radius, 0) if at_most else np.abs(total - radius)
    slack = rtol * np.maximum(size, radius) + weight * float(dtype.tiny)
    return (hopeless == 0) & np.isfinite(total) & (miss + outside <= slack)
