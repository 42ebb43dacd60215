"""The tokens of LIBSVM text: ``label [qid:N] index:value ... [# comment]``.

The text ends with a line break, at which every scan stops. So no scan tests for the end of the array.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels.compiler import inline, jit

LARGEST_INDEX = 2_000_000_000

# The keys that mark the start of a row. A value's key is its index.
LABEL = -1
MISSING_LABEL = -2

# The causes of an error.
BAD_LABEL, SEVERAL_LABELS, NO_LABEL, BAD_FEATURE, LARGE_INDEX = range(1, 6)

_POWERS = np.array([float(10**k) for k in range(23)])
"""The powers of ten that a float holds exactly."""

_TAB = ord("\t")
_LF = ord("\n")
_CR = ord("\r")
_SPACE = ord(" ")
_HASH = ord("#")
_PLUS = ord("+")
_COMMA = ord(",")
_MINUS = ord("-")
_DOT = ord(".")
_ZERO = ord("0")
_COLON = ord(":")
_E = ord("e")
_Q, _I, _D = b"qid"
_LOWER_CASE = 32
"""The bit that makes an ASCII letter small."""


class Parsed(NamedTuple):
    """How far `parse` came."""

    error: int
    """0, or the cause; `line` and `token` then say where."""
    line: int
    token: int
    numbers: int
    hard_bytes: int
    ascending: bool
    """Whether each row's indices ascend."""


@inline
def _ends_line(byte: int) -> bool:
    return (byte == _LF) | (byte == _CR) | (byte == _HASH)


@inline
def _is_blank(byte: int) -> bool:
    return (byte == _SPACE) | (byte == _TAB)


@inline
def _ends_token(byte: int) -> bool:
    return _is_blank(byte) or _ends_line(byte)


@inline
def _is_query(text: NDArray, at: int) -> bool:
    return text[at] == _Q and text[at + 1] == _I and text[at + 2] == _D and text[at + 3] == _COLON


@inline
def _skip_sign(text: NDArray, at: int) -> int:
    is_sign = (text[at] == _MINUS) | (text[at] == _PLUS)
    return at + is_sign  # with no branch, as signs come at random


@inline
def _skip_line(text: NDArray, at: int) -> int:
    """Where the next line starts. A line ends with LF, CR, or CR LF."""
    while text[at] != _LF and text[at] != _CR:
        at += 1
    if text[at] == _CR and at + 1 < text.size and text[at + 1] == _LF:
        return at + 2
    return at + 1


@inline
def _read_digits(text: NDArray, at: int, value: int) -> tuple[int, int]:
    """Append a run of digits to a number, which stops growing once it is over 2**59. Returns their end, and it."""
    while True:
        digit = np.int64(text[np.uint64(at)]) - _ZERO
        if np.uint64(digit) > np.uint64(9):  # a negative one wraps round, so one test does for both ends
            return at, value
        value = value * 10 + digit if value < 2**59 else value  # type: ignore[assignment]
        at += 1


@inline
def _read_number(text: NDArray, start: int) -> tuple[int, float]:
    """Where a decimal number ends, or `start` if there is none; and its value, or NaN if it is a hard one."""
    first_digit = _skip_sign(text, start)
    at, mantissa = _read_digits(text, first_digit, np.int64(0))  # type: ignore[arg-type]
    digits = at - first_digit
    exponent = 0
    if text[at] == _DOT:
        first_decimal = at + 1
        at, mantissa = _read_digits(text, first_decimal, mantissa)
        digits += at - first_decimal
        exponent = first_decimal - at
    if text[at] | _LOWER_CASE == _E:
        sign = at + 1
        first_digit = _skip_sign(text, sign)
        at, power = _read_digits(text, first_digit, np.int64(0))  # type: ignore[arg-type]
        if at == first_digit:
            return start, 0.0
        exponent += -power if text[sign] == _MINUS else power
    if not digits:
        return start, 0.0
    # One product or quotient of two exact floats is correctly rounded. Any other number is hard.
    if mantissa > 2**53 or abs(exponent) > 22:
        return at, np.nan
    value = mantissa * _POWERS[exponent] if exponent >= 0 else mantissa / _POWERS[-exponent]
    return at, -value if text[start] == _MINUS else value


@inline
def _set_aside(text: NDArray, start: int, stop: int, hard: NDArray, size: int) -> int:
    """Add some text and a space to the `size` bytes in `hard`, and return its new size."""
    for k in range(stop - start):
        hard[size + k] = text[start + k]
    hard[size + stop - start] = _SPACE
    return size + stop - start + 1


@inline
def _cause_of_bad_label(byte: int) -> int:
    """From the byte at which a label stopped being a number."""
    if byte == _COMMA:
        return SEVERAL_LABELS
    if byte == _COLON:
        return NO_LABEL
    return BAD_LABEL


@inline
def _cause_of_bad_index(text: NDArray, token: int, last_key: int) -> int:
    """For a token that does not start with ``index:``. A bare number straight after the label is another label."""
    end, _ = _read_number(text, token)
    if last_key == LABEL and end > token and _ends_token(text[end]):
        return SEVERAL_LABELS
    return BAD_FEATURE


@jit
def parse(
    text: NDArray,
    needs_labels: bool,
    lines: NDArray,
    queries: NDArray,
    keys: NDArray,
    numbers: NDArray,
    hard: NDArray,
) -> Parsed:
    """Parse text that ends with a line break, up to its first error.

    Each label and value goes to `numbers`, with its index in `keys`, or `LABEL`. `lines` gets each row's line, from 0,
    and `queries` its qid, or -1. A hard number, which this cannot round correctly, is left as NaN, and its text is
    added to `hard`. A row without a label, where that is allowed, gets the key `MISSING_LABEL` and the number 0 in its
    place.
    """
    at = line = rows = size = hard_size = 0
    ascending = True
    zero = text.size * 0  # not a literal, for which numba would compile `_read_digits` again
    while at < text.size:
        in_row = False  # whether the line is past the place of its label
        last_key = LABEL
        while True:
            while _is_blank(text[at]):
                at += 1
            if _ends_line(text[at]):
                break
            token = at

            if not (in_row or needs_labels):
                end, _ = _read_digits(text, at, zero)
                if text[at] == _Q or text[end] == _COLON:
                    lines[rows] = line
                    queries[rows] = -1
                    rows += 1
                    keys[size] = MISSING_LABEL
                    numbers[size] = 0.0
                    size += 1
                    in_row = True

            # Every token but the label starts with "index:" or "qid:".
            key = LABEL
            if in_row:
                if _is_query(text, at):
                    first_digit = at + 4
                    at, queries[rows - 1] = _read_digits(text, first_digit, zero)
                    if at == first_digit or not _ends_token(text[at]):
                        return Parsed(BAD_FEATURE, line, token, size, hard_size, ascending)
                    continue
                at, key = _read_digits(text, at, zero)
                if at == token or text[at] != _COLON:
                    error = _cause_of_bad_index(text, token, last_key)
                    return Parsed(error, line, token, size, hard_size, ascending)
                at += 1

            start = at
            at, value = _read_number(text, start)
            if at == start or not _ends_token(text[at]):
                error = BAD_FEATURE if in_row else _cause_of_bad_label(text[at])
                return Parsed(error, line, token, size, hard_size, ascending)
            if key > LARGEST_INDEX:
                return Parsed(LARGE_INDEX, line, token, size, hard_size, ascending)
            if math.isnan(value):
                hard_size = _set_aside(text, start, at, hard, hard_size)

            if in_row:
                ascending &= key > last_key
            else:
                lines[rows] = line
                queries[rows] = -1
                rows += 1
            keys[size] = key
            numbers[size] = value
            size += 1
            in_row = True
            last_key = key
        at = _skip_line(text, at)
        line += 1
    return Parsed(0, line, at, size, hard_size, ascending)
