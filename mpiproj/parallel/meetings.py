"""How the ranks of a communicator meet, so that none is ever left waiting.

Every operation opens with a *meeting*: a ``Gather`` of one small packet a rank, and a ``Bcast`` of rank 0's reply.
The reply's *verdict* says which collective comes next. So a rank that fails, anywhere inside `Team.together`,
always knows where the others are. It takes its part in what is under way, and brings word of its fault by the next
collective. Only then do the ranks exchange pickled errors, and all raise one.

=========== ========================================================================================================
Verdict     What comes next
=========== ========================================================================================================
GO_ON       the operation's own collectives, if it has any; and then another meeting
DELIVER     a ``Gatherv`` of what rank 0 has requested, and its reply
CLOSE       the call's closing pair, ``Exscan`` and ``Allreduce``
LAST        nothing: a rank that fails from here on raises alone
OUT_OF_STEP all ranks raise `OutOfStepError`, as they came for different things; and then another meeting
FAILED      the exchange of errors
=========== ========================================================================================================

Say that a rank fails between its ``Gather`` and the ``Bcast``. It joins the ``Bcast``, and hears DELIVER. So it sends a
parcel of NaN, on which rank 0 fails too and answers FAILED; all then exchange errors, and raise the first rank's.

Collectives are made through `starmap`: no Python then runs between one and its record, so not even a signal can part
them.
"""

import functools
import pickle
import socket
import traceback
from collections.abc import Sequence
from itertools import starmap
from operator import call
from types import TracebackType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import BadEntryError, InputError, OutOfStepError
from mpiproj.parallel.progress import Watch
from mpiproj.parallel.team import (
    FLAG_COUNT,
    LONGEST_PACKET,
    NEEDS_CLOSING,
    STATE_LENGTH,
    Decide,
    ParcelLength,
    Team,
)

MEETING_LENGTH = 2
"""In collectives."""

_ALL_PACKETS = 1 << 14
"""The floats that rank 0 gets at a meeting, unless that would leave each rank under `_SHORTEST_PACKET`."""

_SHORTEST_PACKET = 27
"""Room for the totals of a pass and a few candidates. With the header it is 256 bytes."""

# A packet ends in a header: its purpose, the digest, and the flags. The reply has its verdict in place of the purpose.
_HEADER = 2 + FLAG_COUNT
_PURPOSE = _VERDICT = -_HEADER
_DIGEST = _PURPOSE + 1

_GO_ON, _DELIVER, _CLOSE, _LAST, _OUT_OF_STEP, _FAILED = map(float, range(6))

# Purposes. The topics of `Team.consult` count up from 0.
_FAULT = -1
_LEAVE = -2
REDUCE = -3
OTHER = -4

# What the closing pair adds up.
_LENGTH, _FAULTS = range(2)

Call = tuple[Any, ...]
"""A method of the communicator, and its arguments."""


class _Failure(NamedTuple):
    """Of several, the least prevails."""

    sent_its_data: bool
    """If a rank has not, the others' errors may only be due to that."""
    is_bad_entry: bool
    """All ranks go on to find the entry, which a rank that has another error could not do."""
    rank: int
    error: BaseException


class _Report(NamedTuple):
    """What some ranks bring to the exchange of errors."""

    failure: _Failure | None
    digest: float | None
    """None if theirs differ."""

    def merge(self, other: "_Report") -> "_Report":
        failures = [failure for failure in (self.failure, other.failure) if failure]
        return _Report(min(failures, default=None), self.digest if self.digest == other.digest else None)


class Meetings(Team):
    """The part of `ranks.Ranks` that meets, and that shares errors."""

    def __init__(self, comm: Any, threads: int = 1, watch: Watch | None = None) -> None:
        super().__init__(threads, watch)
        self.comm = comm
        self.rank = comm.Get_rank()
        self.size = comm.Get_size()
        room = min(max(_ALL_PACKETS // self.size, _SHORTEST_PACKET), LONGEST_PACKET)

        packet = np.zeros(room + _HEADER)
        self.packet = packet[:room]
        reply = np.zeros(STATE_LENGTH + _HEADER)
        self._packets = np.empty((0 if self.rank else self.size, packet.size))
        self._gather = [(comm.Gather, packet, None if self.rank else self._packets)]
        self._broadcast = [(comm.Bcast, reply)]
        # A memoryview's items and slices cost a fraction of NumPy's, which counts in a call of 20 microseconds.
        self._packet: Any = packet.data
        self._reply: Any = reply.data
        self._reply_numbers = reply[:STATE_LENGTH]
        self._own_header = self._packet[-_HEADER:]
        self._reply_header = self._reply[-_HEADER:]
        self._reply_state = self._reply[:STATE_LENGTH]
        self._headers = self._packets[:, -_HEADER:]

        # What a rank that fails has to know.
        self._done: list[Any] = []
        """The results of the collectives so far, while an operation is under way."""
        self._sequel: Sequence[Call] = ()
        """That operation's collectives after its meeting."""
        self._parcel_length: ParcelLength = len
        self._inbox: list | None = None
        """On rank 0: where the requested parcels go, and their lengths."""

    def assume(self, digest: float) -> None:
        self._packet[_DIGEST] = digest

    def set_flag(self, flag: int, is_raised: bool = True) -> None:
        self._packet[flag] = is_raised

    def any_flag(self, flag: int) -> bool:
        return self._reply[flag] != 0

    # Meetings

    def _operation(
        self, purpose: int, sequel: Sequence[Call] = (), decide: Decide | None = None, state: Any = None
    ) -> Any:
        """Meet, run the sequel, and return the last collective's result."""
        self._packet[_PURPOSE] = purpose
        self._sequel = sequel
        done = self._done
        done += starmap(call, self._gather)
        if self.rank == 0 and self._read_headers() and decide:
            decide(self._packets)
        self._hear_reply(state)
        if sequel:
            done += starmap(call, sequel)
        self._done = []
        self._sequel = ()  # its arrays may be large
        return done[-1]

    def _read_headers(self) -> bool:
        """On rank 0: write the reply's header, and return whether all ranks have come for the same."""
        reply = self._reply
        own = self._own_header
        headers = self._headers
        if headers.tobytes() == own.tobytes() * self.size:  # the usual case, in a fraction of the time
            self._reply_header[:] = own
            reply[_VERDICT] = _GO_ON
            return True

        largest = headers.max(axis=0)
        least = headers.min(axis=0)
        self._reply_header[:] = largest.data
        if (headers[:, _PURPOSE] == _FAULT).any():
            reply[_VERDICT] = _FAILED
        elif least[_PURPOSE] != largest[_PURPOSE] or least[_DIGEST] != largest[_DIGEST]:
            reply[_VERDICT] = _OUT_OF_STEP
        else:
            reply[_VERDICT] = _GO_ON
        return reply[_VERDICT] == _GO_ON

    def _hear_reply(self, state: Any) -> None:
        """Broadcast the verdict, and with it rank 0's `state` if there is one."""
        if state is not None and self.rank == 0:
            self._reply_state[:] = state
        self._done += starmap(call, self._broadcast)
        verdict = self._reply[_VERDICT]
        if verdict == _FAILED:
            raise self._exchange_errors(None)
        if verdict == _OUT_OF_STEP:
            self._done = []
            raise OutOfStepError
        if state is not None and self.rank:
            state[:] = self._reply_state

    def consult(self, topic: int, decide: Decide, state: Any, parcel_length: ParcelLength) -> None:
        self.watch.poll()
        self._parcel_length = parcel_length
        self._operation(topic, (), decide, state)

    def request(self, lengths: NDArray, total: int) -> None:
        self._inbox = [np.empty(total), lengths.tolist()]
        self._reply[_VERDICT] = _DELIVER

    def deliver(self, parcel: NDArray, decide: Decide, state: Any) -> None:
        self._sequel = ()
        self._done += starmap(call, [(self.comm.Gatherv, parcel, self._inbox)])
        if self._inbox:
            self._reply[_VERDICT] = _GO_ON
            decide(self._inbox[0])
        self._hear_reply(state)
        self._done = []

    # The end of a call

    def end(self) -> None:
        self._reply[_VERDICT] = _CLOSE if self._reply[NEEDS_CLOSING] else _LAST

    @functools.cached_property
    def _closing_sums(self) -> tuple[NDArray, ...]:
        return tuple(np.zeros((3, 2), np.int64))

    def _close(self, length: int, failed: bool) -> tuple[int, int]:
        """Make what is left of the closing pair. Returns the sum of the lower ranks' lengths, and of all."""
        own, before, total = self._closing_sums
        if not self._done:
            self._sequel = [(self.comm.Exscan, own, before), (self.comm.Allreduce, own, total)]
            own[_LENGTH] = length
        own[_FAULTS] = failed
        self._done += starmap(call, self._sequel[len(self._done) :])
        self._reply[_VERDICT] = _FAILED if total[_FAULTS] else _LAST
        self._done = []
        return before.item(_LENGTH) if self.rank else 0, total.item(_LENGTH)

    def locate_last(self, length: int) -> tuple[int, int]:
        if self._reply[_VERDICT] != _CLOSE:  # the search could not end the call
            return self.locate(length)
        place = self._close(length, failed=False)
        if self._reply[_VERDICT] == _FAILED:
            raise self._exchange_errors(None)
        return place

    def _leave(self) -> None:
        """Hear of the faults since the last meeting, unless that ended the call."""

        def let_all_go(packets: NDArray) -> None:
            self._reply[_VERDICT] = _LAST

        if self._reply[_VERDICT] == _CLOSE:
            self.locate_last(0)
        else:
            self._operation(_LEAVE, decide=let_all_go)

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            if error is None and self._reply[_VERDICT] != _LAST:
                self._leave()
        except BaseException as late:
            raise self._share_for_good(late) from None
        else:
            if error is not None and (shared := self._share_for_good(error)) is not error:
                raise shared from None
        finally:
            self._reply[_VERDICT] = _GO_ON  # the team may serve an outer context, or a projector's next call

    def _share_for_good(self, error: BaseException) -> BaseException:
        """`share` may end in `OutOfStepError`, after which the others meet again. This rank must then be there."""
        return self.share(self.share(error))

    # Faults

    def share(self, error: BaseException) -> BaseException:
        if getattr(error, "_shared_by", None) == self.comm.handle:
            return error
        self._finish_operation()
        reply = self._reply
        verdict = reply[_VERDICT]
        if verdict == _CLOSE:
            self._close(0, failed=True)
        elif verdict == _DELIVER:
            blank = np.full(self._parcel_length(reply), np.nan)
            self._tell_of_fault([(self.comm.Gatherv, blank, self._inbox)])
        elif verdict not in (_LAST, _FAILED):
            self._packet[_PURPOSE] = _FAULT
            self._tell_of_fault(self._gather)

        if reply[_VERDICT] == _LAST:  # the others have left
            return error
        sent_its_data = verdict != _DELIVER
        return self._exchange_errors(
            _Failure(sent_its_data, isinstance(error, BadEntryError), self.rank, error)
        )

    def _finish_operation(self) -> None:
        """Take this rank's part in the rest of the operation in which it has failed, if there is one."""
        done = self._done
        if not done or self._is_closing():
            return
        if len(done) == 1:  # the reply is still to come
            self._reply[_VERDICT] = _FAILED  # what rank 0 has decided so far may be half done
            done += starmap(call, self._broadcast)
        if self._reply[_VERDICT] == _GO_ON:
            done += starmap(call, self._sequel[len(done) - MEETING_LENGTH :])
        self._done = []

    def _is_closing(self) -> bool:
        """Whether the operation under way is the closing pair, and not the meeting that called for it."""
        return self._reply[_VERDICT] == _CLOSE and bool(self._sequel)

    def _tell_of_fault(self, to_rank_0: list[Call]) -> None:
        self._done += starmap(call, to_rank_0)
        self._finish_operation()

    def _exchange_errors(self, mine: _Failure | None) -> BaseException:
        """The error for all ranks, after the verdict that one has failed."""
        sent = _Report(mine and mine._replace(error=self._portable(mine.error)), self._packet[_DIGEST])
        self._done = []
        self._reply[_VERDICT] = _GO_ON
        failure, digest = self.comm.allreduce(sent, op=_Report.merge)
        if failure.is_bad_entry and digest is None:  # the ranks may not even be in the same function
            return OutOfStepError()
        error = mine.error if mine and failure.rank == self.rank else failure.error
        if isinstance(error, OutOfStepError):  # that type tells a rank to meet again, and some may now leave
            error = InputError(*error.args)
        error._shared_by = self.comm.handle  # type: ignore[union-attr]
        return error

    def _portable(self, error: BaseException) -> BaseException:
        try:
            copy = pickle.loads(pickle.dumps(error))
        except Exception:
            copy = RuntimeError(f"{type(error).__name__}: {error}")
        if not isinstance(error, InputError):
            lines = "".join(traceback.format_exception(error))
            copy.add_note(f"Raised on rank {self.rank}, on {socket.gethostname()}:\n{lines}")
        return copy
