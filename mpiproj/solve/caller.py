"""A call on an array in memory, from its checks to its result. The public functions and a projector both run it."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj import arguments
from mpiproj.arrays.blocks import Block
from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.columns import working_type
from mpiproj.arrays.parameters import Parameters
from mpiproj.errors import BadEntryError, InputError, OutOfStepError
from mpiproj.kernels.nonzeros import nonzeros
from mpiproj.kernels.warm import before_any_call
from mpiproj.parallel.agreement import digest_of
from mpiproj.parallel.team import NEEDS_CLOSING, Team
from mpiproj.result import SparseResult
from mpiproj.sets.base import ConvexSet, describe
from mpiproj.sets.call import (
    Call,
    Outcome,
    check_input,
    on_each_vector,
    own_block,
    reconciled_block,
    weighting,
)
from mpiproj.sets.checks import resolve_parameters
from mpiproj.sets.description import Description
from mpiproj.solve.batches import LateWrites, Projection
from mpiproj.solve.held import HELD_SEARCHES, LONGEST_HELD
from mpiproj.solve.methods import METHODS
from mpiproj.solve.plan import Plan
from mpiproj.solve.problem import Solution, Warm, sparse_piece, write_dense
from mpiproj.solve.routes import KERNEL, SEARCH, choose_route, name_bad_entry, solve_block

T = TypeVar("T")

_Finish = Callable[[Call, Block, float, Shape], T]
"""Solves one vector and makes the result, given its call, block and radius, and the shape of its rows. Collective."""


def check_call(
    onto: ConvexSet, method: str, threads: int, team: Team, nan_policy: str = "raise"
) -> Description:
    """Check the arguments that all calls share, give the team its threads, and describe the set."""
    description = describe(onto, nan_policy)
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if description.bounded and method != "auto":
        name = description.name.replace("-", " ")
        if description.magnitudes:
            name += " in a box"
        raise InputError(f"the {name} takes only method 'auto', not {method!r}")
    if description.has_metric and method != "auto":
        raise InputError(f"a metric takes only method 'auto', not {method!r}")
    team.threads = arguments.count(threads, "threads")
    return description


class Caller:
    """A call's options, unchecked, and its team. Each public method is collective.

    They take the `plan` for d if there is one, which spares the checks. Whether there is never changes a collective.

    As a rule all ranks that share a vector have the same problem. So they start as if they had, and their first
    meeting tells. If not, they compare their arguments in earnest and, if those only differ harmlessly, start again.
    """

    def __init__(
        self,
        team: Team,
        method: str,
        threads: int,
        axis: Any,
        offsets: Any,
        nan_policy: str,
        warm: Warm | None = None,
    ) -> None:
        self.team = team
        self.method = method
        self.threads = threads
        self.axis = axis
        self.offsets = offsets
        self.nan_policy = nan_policy
        self.warm = warm
        self._plan_covers_checks = axis is None and type(nan_policy) is str and nan_policy == "raise"
        self._may_hold = self._plan_covers_checks and team.size > 1

    def project(self, d: Any, onto: ConvexSet, plan: Plan | None, out: Any) -> NDArray:
        """As `mpiproj.project`."""
        target = late = None
        with self.team:
            call = self._check(d, onto, plan)
            out = arguments.output(out, call.d.shape, working_type(call.d.dtype) if call.d.size else None)
            result: Any
            if plan and plan.is_held and self._may_hold:
                result = np.empty(d.size, d.dtype)
                if self._search_held(d, plan, "project", result) is None:
                    result = self._start_again(call, "project", self._find_dense)
            elif self._takes_segments(call):
                target = _as_target(out, call.d, call.onto) if self._has_long_rows(call) else None
                late = None if target is None else LateWrites(target)
                result = self._on_each_vector(call, "project", late).per_entry
            else:
                target = _as_target(out, call.d, call.onto)
                result = self._on_one_vector(
                    call, plan, "project", functools.partial(self._find_dense, target=target)
                )
        # Only now are all ranks known to have succeeded, so only now may a batch or a copy reach `out`.
        if late:
            late.write(self.team.threads)
        if out is None:
            return result
        return copy_into(out, result) if target is None else out

    def sparse(self, d: Any, onto: ConvexSet, plan: Plan | None) -> SparseResult:
        """As `mpiproj.project_sparse`."""
        with self.team:
            call = self._check(d, onto, plan)
            if plan and plan.is_held and self._may_hold:
                v = np.empty(d.size, d.dtype)
                tau: Any = self._search_held(d, plan, "project_sparse", v)
                if tau is None:
                    return self._start_again(call, "project_sparse", self._find_sparse)
                return self._place(d, nonzeros(v, 0), tau, row_shape=())
            if not self._takes_segments(call):
                return self._on_one_vector(call, plan, "project_sparse", self._find_sparse)
            taus, piece, offset, shape = self._on_each_vector(call, "project_sparse")
            assert piece is not None
            indices, values = nonzeros(piece.ravel(), offset)
            tau = taus if call.is_many else float(taus)
            return SparseResult(indices, values, shape, tau, offset, piece.shape)

    def threshold(self, d: Any, onto: ConvexSet, plan: Plan | None) -> Any:
        """As `mpiproj.threshold`."""
        with self.team:
            if plan and plan.is_held and self._may_hold:
                tau = self._search_held(d, plan, "threshold", None)
                if tau is None:
                    return self._start_again(self._check(d, onto, plan), "threshold", self._find_tau)
                return tau
            call = self._check(d, onto, plan)
            if not self._takes_segments(call):
                return self._on_one_vector(call, plan, "threshold", self._find_tau)
            taus = self._on_each_vector(call, "threshold").per_vector
            return taus[()] if call.is_many else float(taus)

    def _check(self, d: Any, onto: ConvexSet, plan: Plan | None) -> Call:
        if plan and self._plan_covers_checks:
            self.team.threads = self.threads
            return Call(d, plan.onto, None, None)
        description = check_call(onto, self.method, self.threads, self.team, self.nan_policy)
        return check_input(d, description, self.axis, self.offsets)

    def _takes_segments(self, call: Call) -> bool:
        """Whether d goes to the kernels whole, as a batch, and is not streamed as a block."""
        if call.is_many:
            return True
        if self.team.size > 1:
            return False
        weighted = call.onto.per_entry.get("weights") is not None
        # Most calls that come this far need a conversion, an `out` or a sparse result, so all count as making a copy.
        return choose_route(call.onto, self.method, call.d.size, weighted, copies=True) is KERNEL

    def _has_long_rows(self, call: Call) -> bool:
        """Whether this rank has whole vectors that lie one after the other, and each takes the search."""
        shape = call.d.shape
        if not call.axes or call.axes[0] == 0 or call.axes != tuple(range(call.axes[0], len(shape))):
            return False
        weighted = call.onto.per_entry.get("weights") is not None
        length = math.prod(shape[call.axes[0] :])
        return choose_route(call.onto, self.method, length, weighted, batched=True) is SEARCH

    def _on_each_vector(self, call: Call, function: str, late: LateWrites | None = None) -> Outcome:
        gives_entries = function != "threshold"
        task = Projection(call.onto, self.method, self.team.threads, gives_entries, late)
        return on_each_vector(call, task, {"call": function, "method": self.method}, self.team)

    # One vector

    def _find_tau(self, call: Call, block: Block, radius: float, row_shape: Shape) -> float:
        self._prepare_search("threshold", needs_closing=False)
        return self._solve(call, block, radius).tau

    def _find_dense(
        self, call: Call, block: Block, radius: float, row_shape: Shape, target: NDArray | None = None
    ) -> NDArray:
        is_on_ranks = self.team.size > 1
        self._prepare_search(
            "project", needs_closing=is_on_ranks and not self._is_safe_to_write(call.onto, block)
        )
        # No rank would hear of a lack of memory after the search, so it is held until the result takes it.
        reserve = np.empty(block.length if is_on_ranks and target is None else 0, block.dtype)
        solution = self._solve(call, block, radius)
        del reserve
        return write_dense(block, solution, self.team, target).reshape(call.d.shape)

    def _find_sparse(self, call: Call, block: Block, radius: float, row_shape: Shape) -> SparseResult:
        self._prepare_search("project_sparse", needs_closing=True)
        solution = self._solve(call, block, radius)
        return self._place(call.d, sparse_piece(block, solution, self.team), solution.tau, row_shape)

    def _solve(self, call: Call, block: Block, radius: float) -> Solution:
        return solve_block(call.onto, block, radius, self.method, self.team, self.warm, ends_call=True)

    def _place(
        self, d: NDArray, entries: tuple[NDArray, NDArray], tau: float, row_shape: Shape
    ) -> SparseResult:
        """A block's non-zeros, with their indices in the whole vector."""
        indices, values = entries
        offset, size = self.team.locate_last(d.size)
        indices += offset
        shape = d.shape if self.team.size == 1 else (size // math.prod(row_shape), *row_shape)
        return SparseResult(indices, values, shape, tau, offset, d.shape)

    def _digest(self, function: str, onto: Description, parameters: Parameters, d: NDArray) -> float:
        row_shape = d.shape[1:] if function == "project_sparse" else ()
        dtype = working_type(d.dtype).char
        return digest_of(
            (function, onto.title, parameters.radius, self.method, dtype, weighting(parameters), row_shape)
        )

    def _prepare_search(self, function: str, *, needs_closing: bool) -> None:
        self.team.set_flag(NEEDS_CLOSING, needs_closing)
        if self.warm:
            # A result is made from the candidates only on blocks that are too long to be held.
            self.warm.open_from = (
                math.inf if function == "threshold" else float(LONGEST_HELD * self.team.size)
            )

    def _is_safe_to_write(self, onto: Description, block: Block) -> bool:
        """Whether a dense result needs nothing to be converted, copied or handed to threads, and so cannot fail."""
        return self.team.threads == 1 and block.in_place and block.dtype.kind != "c" and onto.is_bare

    def _search_held(self, d: NDArray, plan: Plan, function: str, v: NDArray | None) -> float | None:
        """tau, with the result written to v if there is one; or None if the ranks are out of step."""
        team = self.team
        key = (function, d.dtype)
        if key not in plan.digests:
            plan.digests[key] = self._digest(function, plan.onto, plan.parameters, d)
        team.assume(plan.digests[key])
        self._prepare_search(function, needs_closing=function == "project_sparse")

        search = HELD_SEARCHES.borrow()
        try:
            try:
                tau = search.find_tau(d, plan.onto, plan.radius, team, self.warm, v)
            except BadEntryError as error:
                raise name_bad_entry(error, own_block(d, d.dtype, plan.parameters), plan.onto, team) from None
        except OutOfStepError:
            return None
        HELD_SEARCHES.give_back(search)
        return tau

    def _on_one_vector(self, call: Call, plan: Plan | None, function: str, finish: _Finish[T]) -> T:
        d, onto, _, _ = call
        parameters = (
            plan.parameters if plan and self._plan_covers_checks else resolve_parameters(onto, d.shape)
        )
        if self.team.size > 1:
            self.team.assume(self._digest(function, onto, parameters, d))
        with contextlib.suppress(OutOfStepError):
            return finish(
                call, own_block(d, working_type(d.dtype), parameters), parameters.radius, d.shape[1:]
            )
        return self._start_again(call, function, finish)

    def _start_again(self, call: Call, function: str, finish: _Finish[T]) -> T:
        """Say how the ranks disagree, unless that is harmless, as the type of an empty block is."""
        block, radius = reconciled_block(call.d, call.onto, self.team, function, self.method)
        if self.warm:  # a rank that was interrupted may remember other calls than the rest
            self.warm.memory = before_any_call()
        row_shape = _common_row_shape(call.d, self.team) if function == "project_sparse" else ()
        return finish(call, block, radius, row_shape)


def _as_target(out: NDArray | None, d: NDArray, onto: Description) -> NDArray | None:
    """`out` as a vector to write to chunk by chunk, unless that could overwrite what is still to be read."""
    if out is None or type(out) not in (np.ndarray, np.memmap) or not out.flags.carray or not out.size:
        return None
    inputs = [value for value in onto.per_entry.values() if hasattr(value, "__array__")]
    # If it is the very memory of d, each entry has been read by the time that it is written.
    is_d_itself = d.flags.c_contiguous and d.ctypes.data == out.ctypes.data and d.itemsize == out.itemsize
    if not is_d_itself:
        inputs.append(d)
    if any(np.may_share_memory(out, array) for array in inputs):
        return None
    return np.asarray(out).reshape(-1)


def copy_into(out: Any, v: NDArray) -> NDArray:
    if out.size:  # an empty one may have any type
        out[...] = v
    return out


def _common_row_shape(d: NDArray, team: Team) -> Shape:
    """The shape of the rows of all ranks' blocks; if they differ, the blocks are joined as vectors. Collective."""
    [any_has_rows] = team.maxima(d.size > 0 and d.ndim > 1)
    if not any_has_rows:
        return ()
    own_shapes = {d.shape[1:]} if d.size else set()
    row_shapes = team.combine(own_shapes, lambda a, b: set(sorted(a | b)[:2]))  # two show that they differ
    return row_shapes.pop() if len(row_shapes) == 1 else ()
