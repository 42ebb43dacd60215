"""Reading LIBSVM files, with the work shared among the ranks."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.kernels import libsvm as kernel
from mpiproj.lasso.pieces import count_lines, own_pieces
from mpiproj.parallel.team import Team

_CAUSES = {
    kernel.BAD_LABEL: "the label {} is not a finite number",
    kernel.SEVERAL_LABELS: "{} makes several labels, and a row may have only one",
    kernel.NO_LABEL: "the row has no label before {}",
    kernel.BAD_FEATURE: "{} is not index:value, with a whole index and a finite value",
    kernel.LARGE_INDEX: f"the index in {{}} is over the limit of {kernel.LARGEST_INDEX:,}",
}


@dataclasses.dataclass(frozen=True)
class LibsvmTable:
    """All labels, and this rank's entries of the matrix, whose features are counted from 0."""

    labels: NDArray
    rows: NDArray
    features: NDArray
    values: NDArray
    width: int
    first_index: int
    """What the file calls its first feature: 0 or 1."""
    queries: NDArray | None
    """Each row's qid, or -1 for none; None if no row has one."""


class _ParsedPiece(NamedTuple):
    """Each row's label, query and number of entries, and all the entries, with the file's own indices."""

    labels: NDArray
    queries: NDArray
    lengths: NDArray
    indices: NDArray
    values: NDArray


class _BadLine(NamedTuple):
    line: int
    cause: str


def _first_repeat(keys: NDArray) -> tuple[int, int] | None:
    """The first row in which an index comes twice, and the least such index."""
    rows = np.cumsum(keys < 0) - 1
    # With the row in the high half of a number and the key in the low half, one sort brings equal pairs together.
    pairs = np.sort((rows << 32) + np.maximum(keys, -1) + 1)
    repeats = pairs[1:][pairs[1:] == pairs[:-1]]
    if not repeats.size:
        return None
    row, low_half = divmod(int(repeats[0]), 1 << 32)
    return row, low_half - 1


def _first_bad_line(
    text: bytes,
    parsed: kernel.Parsed,
    lines: NDArray,
    keys: NDArray,
    numbers: NDArray,
    first_index: int | None,
) -> _BadLine | None:
    """The earliest of the kernel's error, and those that it does not look for in the tokens before it."""

    def first_line_with(is_bad: NDArray) -> int:
        row = np.count_nonzero(keys[: is_bad.argmax() + 1] < 0) - 1
        return int(lines[row])

    bad_lines = []
    if parsed.error:
        excerpt = text[parsed.token : parsed.token + 40]
        token = re.split(rb"[ \t\r\n]", excerpt)[0].decode(errors="replace")
        bad_lines.append(_BadLine(parsed.line, _CAUSES[parsed.error].format(repr(token))))
    if parsed.hard_bytes and np.isinf(numbers).any():
        bad_lines.append(_BadLine(first_line_with(np.isinf(numbers)), "a number is too large for float64"))
    if first_index and (keys == 0).any():
        cause = "there is an index 0, but the indices should start at 1 (see --zero-based)"
        bad_lines.append(_BadLine(first_line_with(keys == 0), cause))
    if not parsed.ascending and (repeat := _first_repeat(keys)):
        row, index = repeat
        bad_lines.append(_BadLine(int(lines[row]), f"the index {index} is repeated"))
    return min(bad_lines, key=lambda bad: bad.line, default=None)


def _parse(text: bytes, first_index: int | None, needs_labels: bool) -> _ParsedPiece | _BadLine:
    """The rows of a piece, or its first bad line, counted from 0 in the piece."""
    most_numbers = len(text) // 2 + 1  # each takes a digit and a separator
    lines = np.empty(most_numbers, np.int64)
    queries = np.empty(most_numbers, np.int64)
    keys = np.empty(most_numbers, np.int32)
    numbers = np.empty(most_numbers)
    hard = np.empty(len(text), np.uint8)
    parsed = kernel.parse(np.frombuffer(text, np.uint8), needs_labels, lines, queries, keys, numbers, hard)
    keys = keys[: parsed.numbers]
    numbers = numbers[: parsed.numbers]
    if parsed.hard_bytes:
        # Python rounds correctly the numbers that the kernel has left as NaN.
        hard_tokens = hard[: parsed.hard_bytes].tobytes().split()
        numbers[np.isnan(numbers)] = np.fromiter(map(float, hard_tokens), float)
    numbers[keys == kernel.MISSING_LABEL] = np.nan

    bad_line = _first_bad_line(text, parsed, lines, keys, numbers, first_index)
    if bad_line is not None:
        return bad_line
    is_label = keys < 0
    row_starts = np.flatnonzero(is_label)
    return _ParsedPiece(
        labels=numbers[row_starts],
        queries=queries[: row_starts.size].copy(),
        lengths=np.diff(row_starts, append=keys.size) - 1,
        indices=keys[~is_label],
        values=numbers[~is_label],
    )


def _parse_in_turns(
    path: str, first_index: int | None, team: Team, needs_labels: bool
) -> tuple[dict[int, _ParsedPiece], int]:
    """This rank's pieces by their number in the file, and the count of all ranks' pieces. Collective."""
    pieces: dict[int, _ParsedPiece] = {}
    line_counts: dict[int, int] = {}
    count = 0
    for text in own_pieces(path, team):
        number = count + team.rank
        count += team.size
        line_counts[number] = count_lines(text)
        outcome = _parse(text, first_index, needs_labels)
        if isinstance(outcome, _ParsedPiece):
            pieces[number] = outcome
        # The pieces of a turn are in rank order, so the lowest rank with a bad line has the file's first.
        bad = team.first_found((number, outcome) if isinstance(outcome, _BadLine) else None)
        if bad is not None:
            bad_number, (line, cause) = bad
            lines_before = team.combine(
                sum(lines for each, lines in line_counts.items() if each < bad_number)
            )
            raise InputError(f"{path}, line {lines_before + line + 1}: {cause}")
    return pieces, count


def _first_rows(pieces: dict[int, _ParsedPiece], count: int, team: Team) -> list[int]:
    """The row at which each of all ranks' pieces starts, and then the number of rows. Collective."""
    heights = np.zeros(count + 1, np.int64)
    for number, piece in pieces.items():
        heights[number + 1] = piece.labels.size
    return np.cumsum(team.sum(heights)).tolist()


def read_table(path: str, first_index: int | None, team: Team, needs_labels: bool = True) -> LibsvmTable:
    """Read a file. The ranks take turns at its pieces, so each gets the entries of some rows. Collective.

    Without a `first_index`, the file is zero-based if an index 0 occurs. A label that is not needed, and not there,
    is NaN.
    """
    pieces, count = _parse_in_turns(path, first_index, team, needs_labels)
    first_rows = _first_rows(pieces, count, team)
    height = first_rows[-1]
    if not 0 < height < 2**31:
        raise InputError(f"{path} has {height:,} rows; there must be from 1 to 2**31 - 1")

    size = sum(piece.values.size for piece in pieces.values())
    labels = np.zeros(height)
    has_queries = team.combine(any((piece.queries >= 0).any() for piece in pieces.values()), max)
    queries = np.zeros(height, np.int64) if has_queries else None
    rows = np.empty(size, np.int32)
    indices = np.empty(size, np.int32)
    values = np.empty(size)
    start = 0
    for number in list(pieces):
        piece = pieces.pop(number)  # which frees each piece once it is copied
        piece_rows = np.arange(first_rows[number], first_rows[number + 1], dtype=np.int32)
        stop = start + piece.values.size
        labels[piece_rows] = piece.labels
        if queries is not None:
            queries[piece_rows] = piece.queries
        rows[start:stop] = piece_rows.repeat(piece.lengths)
        indices[start:stop] = piece.indices
        values[start:stop] = piece.values
        start = stop

    if first_index is None:
        first_index = team.combine(int(indices.min(initial=1)), min)
    indices -= first_index
    labels = team.sum(labels)  # each is 0 on all ranks but one
    if queries is not None:
        queries = team.sum(queries)
    width = team.combine(int(indices.max(initial=-1)), max) + 1
    return LibsvmTable(labels, rows, indices, values, width, first_index, queries)
