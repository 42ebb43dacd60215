"""Reading LIBSVM files, with the parsing shared among the ranks."""

import bz2
import contextlib
import dataclasses
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.kernels import libsvm as kernel
from mpiproj.parallel.team import Team
from mpiproj.storage.raw import unreadable
from mpiproj.storage.source import first_bytes

_LONGEST_PIECE = 1 << 22
_OPENERS: dict[bytes, Any] = {b"BZh": bz2.open, b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_CAUSES = {
    kernel.BAD_LABEL: "the label {} is not a finite number",
    kernel.SEVERAL_LABELS: "{} makes several labels, and a row may have only one",
    kernel.NO_LABEL: "the row has no label before {}",
    kernel.BAD_FEATURE: "{} is not index:value, with a whole index and a finite value",
    kernel.LARGE_INDEX: f"the index in {{}} is over the limit of {kernel.LARGEST_INDEX:,}",
}


@dataclasses.dataclass(frozen=True)
class Table:
    """All labels, and some entries of the matrix, whose features are counted from 0."""

    labels: NDArray
    rows: NDArray
    features: NDArray
    values: NDArray
    width: int
    first_index: int
    """What the file calls its first feature: 0 or 1."""


class _Piece(NamedTuple):
    labels: NDArray
    lengths: NDArray
    indices: NDArray
    values: NDArray


class _BadLine(Exception):
    """Its arguments are a line, counted from 0 in its piece, and the cause."""


def _pieces(path: str, team: Team) -> Iterator[bytes]:
    """The text, in pieces of whole lines."""
    start = first_bytes(path)
    opener = next(
        (opener for mark, opener in _OPENERS.items() if start.startswith(mark)), contextlib.nullcontext
    )
    size = os.path.getsize(path)
    length = min(size // team.size + 64, _LONGEST_PIECE)
    try:
        with open(path, "rb") as raw, opener(raw) as file:
            parts = [file.read(3).removeprefix(b"\xef\xbb\xbf")]
            if parts[0].startswith((b"\xff\xfe", b"\xfe\xff")):
                raise InputError(f"{path} is UTF-16 text; save it as UTF-8 or ASCII")
            while data := file.read(length):
                cut = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1  # never between CR and LF
                parts.append(data[:cut] if cut else data)
                if cut:
                    yield b"".join(parts)
                    parts = [data[cut:]]
                    team.watch.advance("reading", raw.tell(), size)
            yield b"".join([*parts, b"\n"])
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise unreadable(path, error) from error


def _count_lines(text: bytes) -> int:
    return text.count(b"\n") + (text.count(b"\r") - text.count(b"\r\n") if b"\r" in text else 0)


def _parse(text: bytes, first_index: int | None, needs_labels: bool) -> _Piece:
    room = len(text) // 2 + 1
    lines, keys, numbers = np.empty(room, np.int64), np.empty(room, np.int32), np.empty(room)
    hard = np.empty(len(text), np.uint8)
    parsed = kernel.parse(np.frombuffer(text, np.uint8), needs_labels, lines, keys, numbers, hard)
    keys, numbers = keys[: parsed.numbers], numbers[: parsed.numbers]
    if parsed.hard_bytes:
        numbers[np.isnan(numbers)] = np.fromiter(
            map(float, hard[: parsed.hard_bytes].tobytes().split()), float
        )
    numbers[keys == -2] = np.nan
    labelled = keys < 0
    starts = np.flatnonzero(labelled)

    def line_of(entry: Any) -> int:
        return int(lines[np.searchsorted(starts, entry, "right") - 1])

    faults = []
    if parsed.error:
        token = re.split(rb"[ \t\r\n]", text[parsed.token : parsed.token + 40])[0].decode(errors="replace")
        faults.append((parsed.line, _CAUSES[parsed.error].format(repr(token))))
    if parsed.hard_bytes and np.isinf(numbers).any():
        faults.append((line_of(np.isinf(numbers).argmax()), "a number is too large for float64"))
    if first_index and (keys == 0).any():
        faults.append(
            (
                line_of((keys == 0).argmax()),
                "there is an index 0, but the indices should start at 1 (see --zero-based)",
            )
        )
    if not parsed.ascending:
        pairs = np.sort(((np.cumsum(labelled) - 1) << 32) + np.maximum(keys, -1) + 1)
        for pair in pairs[1:][pairs[1:] == pairs[:-1]][:1].tolist():
            faults.append((int(lines[pair >> 32]), f"the index {(pair & 0xFFFFFFFF) - 1} is repeated"))
    if faults:
        raise _BadLine(*min(faults, key=lambda fault: fault[0]))
    return _Piece(numbers[starts], np.diff(starts, append=keys.size) - 1, keys[~labelled], numbers[~labelled])


def read_table(path: str, first_index: int | None, team: Team, needs_labels: bool = True) -> Table:
    """Read a file. The ranks take turns at its pieces, so each gets the entries of some rows. Collective.

    A label that is not needed, and not there, is NaN.
    """
    pieces: dict[int, _Piece] = {}
    faults: list[tuple[int, str]] = []
    line, count = 1, 0
    for count, text in enumerate(_pieces(path, team), 1):
        if (count - 1) % team.size == team.rank:
            try:
                pieces[count - 1] = _parse(text, first_index, needs_labels)
            except _BadLine as bad:
                faults.append((line + bad.args[0], bad.args[1]))
        line += _count_lines(text)
        if count % team.size == 0 and team.combine(bool(faults), max):
            break
    if faults := team.combine(faults):
        raise InputError("{}, line {}: {}".format(path, *min(faults)))

    lengths = np.zeros(count + 1, np.int64)
    lengths[[number + 1 for number in pieces]] = [piece.labels.size for piece in pieces.values()]
    first_rows = np.cumsum(team.sum(lengths)).tolist()
    if not 0 < first_rows[-1] < 2**31:
        raise InputError(f"{path} has {first_rows[-1]:,} rows; there must be from 1 to 2**31 - 1")
    labels, size = np.zeros(first_rows[-1]), sum(piece.values.size for piece in pieces.values())
    rows, indices, values, at = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size), 0
    for number in list(pieces):
        piece, own = pieces.pop(number), np.arange(first_rows[number], first_rows[number + 1], dtype=np.int32)
        part = slice(at, at := at + piece.values.size)
        labels[own], rows[part], indices[part], values[part] = (
            piece.labels,
            own.repeat(piece.lengths),
            *piece[2:],
        )
    if first_index is None:
        first_index = team.combine(int(indices.min(initial=1)), min)
    indices -= first_index
    return Table(
        team.sum(labels),
        rows,
        indices,
        values,
        team.combine(int(indices.max(initial=-1)), max) + 1,
        first_index,
    )
