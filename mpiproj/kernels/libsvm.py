"""The tokens of LIBSVM text: ``label [qid:N] index:value ... [# comment]``."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels.compiler import inline, jit

LARGEST_INDEX = 2_000_000_000

BAD_LABEL, SEVERAL_LABELS, NO_LABEL, BAD_FEATURE, LARGE_INDEX = range(1, 6)

_POWERS = np.array([float(10**k) for k in range(23)])
_TAB, _LF, _CR, _SPACE, _HASH, _PLUS, _COMMA, _MINUS, _DOT, _ZERO, _COLON, _E = b"\t\n\r #+,-.0:e"
_Q, _I, _D = b"qid"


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
def _digits(text: NDArray, at: int, value: int) -> tuple[int, int]:
    """Append a run of digits to a number, which stops growing once it is over 2**59."""
    while True:
        digit = np.int64(text[np.uint64(at)]) - _ZERO
        if np.uint64(digit) > np.uint64(9):
            return at, value
        value = value * 10 + digit if value < 2**59 else value  # type: ignore[assignment]
        at += 1


@inline
def _number(text: NDArray, start: int) -> tuple[int, float]:
    """Where a decimal number ends, or `start` if there is none; and its value, or NaN if one product or
    quotient of exact floats cannot give it correctly rounded."""
    first = start + ((text[start] == _MINUS) | (text[start] == _PLUS))
    at, mantissa = _digits(text, first, np.int64(0))  # type: ignore[arg-type]
    count, exponent = at - first, 0
    if text[at] == _DOT:
        point = at + 1
        at, mantissa = _digits(text, point, mantissa)
        count, exponent = count + at - point, point - at
    if text[at] | 32 == _E:
        sign = at + 1
        digits = sign + ((text[sign] == _MINUS) | (text[sign] == _PLUS))
        at, power = _digits(text, digits, np.int64(0))  # type: ignore[arg-type]
        count, exponent = count * (at > digits), exponent + (-power if text[sign] == _MINUS else power)
    if not count:
        return start, 0.0
    if mantissa > 2**53 or abs(exponent) > 22:
        return at, np.nan
    value = mantissa * _POWERS[exponent] if exponent >= 0 else mantissa / _POWERS[-exponent]
    return at, -value if text[start] == _MINUS else value


@inline
def _set_aside(text: NDArray, start: int, stop: int, hard: NDArray, size: int) -> int:
    for k in range(stop - start):
        hard[size + k] = text[start + k]
    hard[size + stop - start] = _SPACE
    return size + stop - start + 1


@jit
def parse(
    text: NDArray, needs_labels: bool, lines: NDArray, keys: NDArray, numbers: NDArray, hard: NDArray
) -> Parsed:
    """Parse text that ends with a line break.

    Each label and value goes to `numbers`, with its index in `keys`, or -1 for a label. `lines` gets each
    row's line, from 0. A number that needs more care is left as NaN, and its text is added to `hard`.
    A row without a label, where that is allowed, gets the key -2 and the number 0 in its place.
    """
    at = line = rows = size = hard_size = 0
    ascending, zero = True, text.size * 0  # not a literal, for which numba would compile `_digits` again
    while at < text.size:
        labelled, last = False, -1
        while True:
            while _is_blank(text[at]):
                at += 1
            if _ends_line(text[at]):
                break
            token, key, error = at, -1, 0
            if not (labelled or needs_labels) and (
                text[at] == _Q or text[_digits(text, at, zero)[0]] == _COLON
            ):
                lines[rows], keys[size], numbers[size] = line, -2, 0.0
                rows, size, labelled = rows + 1, size + 1, True
            if labelled:
                query = (
                    text[at] == _Q and text[at + 1] == _I and text[at + 2] == _D and text[at + 3] == _COLON
                )
                at, key = _digits(text, at + 4 * query, zero)
                if query and at > token + 4 and (_is_blank(text[at]) or _ends_line(text[at])):
                    continue
                if query or at == token or text[at] != _COLON:
                    end = _number(text, token)[0]
                    bare = last < 0 and end > token and (_is_blank(text[end]) or _ends_line(text[end]))
                    return Parsed(
                        SEVERAL_LABELS if bare else BAD_FEATURE, line, token, size, hard_size, ascending
                    )
                error, at = LARGE_INDEX * (key > LARGEST_INDEX), at + 1
            start = at
            at, value = _number(text, start)
            if at == start or not (_is_blank(text[at]) or _ends_line(text[at])):
                error = (
                    SEVERAL_LABELS if text[at] == _COMMA else NO_LABEL if text[at] == _COLON else BAD_LABEL
                )
                error = BAD_FEATURE if labelled else error
            if error:
                return Parsed(error, line, token, size, hard_size, ascending)
            if value != value:
                hard_size = _set_aside(text, start, at, hard, hard_size)
            if labelled:
                ascending &= key > last
            else:
                lines[rows], rows = line, rows + 1
            keys[size], numbers[size], size = key, value, size + 1
            labelled, last = True, key
        while text[at] != _LF and text[at] != _CR:
            at += 1
        at += 2 if text[at] == _CR and at + 1 < text.size and text[at + 1] == _LF else 1
        line += 1
    return Parsed(0, line, at, size, hard_size, ascending)
