"""A text file in pieces of whole lines, at which the ranks take turns. Piece n is that of rank ``n % ranks``."""

import bz2
import gzip
import itertools
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO

from mpiproj.arrays.boxes import ceil_div
from mpiproj.errors import InputError
from mpiproj.parallel.team import Team
from mpiproj.storage.raw import unreadable
from mpiproj.storage.source import first_bytes

_LONGEST_PIECE = 1 << 22
"""Bytes of text that are read at once."""

_OVERRUN = 1 << 10
"""Bytes that are first read past the end of a range, in the hope that its last line ends there."""

_DECOMPRESSORS: dict[bytes, Callable] = {b"BZh": bz2.open, b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_UTF8_MARK = b"\xef\xbb\xbf"
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")
_LINE_BREAK = re.compile(rb"\r\n|\r|\n")


def count_lines(text: bytes) -> int:
    count = text.count(b"\n")
    if b"\r" in text:
        count += text.count(b"\r") - text.count(b"\r\n")
    return count


def _lines_from(file: BinaryIO, start: int, stop: int) -> bytes:
    """The lines that start in a range of a file."""
    # Whether a line starts at a byte shows in the byte before, and after a CR also in that byte itself.
    first = max(start - 1, 0)
    data = os.pread(file.fileno(), stop + 1 - first, first)
    begin = 0
    if start:
        line_break = _LINE_BREAK.search(data)
        if line_break is None or first + line_break.end() >= stop:
            return b""
        begin = line_break.end()

    overrun = _OVERRUN
    while True:
        line_break = _LINE_BREAK.search(data, stop - 1 - first)
        if line_break is not None and line_break.end() < len(data):
            return data[begin : line_break.end()]
        more = os.pread(file.fileno(), overrun, first + len(data))
        if not more:
            return data[begin:]
        data += more
        overrun *= 2


def _plain_pieces(file: BinaryIO, size: int, length: int, team: Team) -> Iterator[bytes]:
    """Each rank reads only its own."""
    for turn in range(ceil_div(size, length * team.size)):
        start = (turn * team.size + team.rank) * length
        yield _lines_from(file, start, start + length)
        team.watch.advance("reading", min(start + length, size), size)


def _all_pieces(file: BinaryIO, length: int) -> Iterator[bytes]:
    pending = []
    while data := file.read(length):
        # Do not cut after a CR that comes last, as its LF may follow.
        cut = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
        if not cut:
            pending.append(data)
            continue
        yield b"".join([*pending, data[:cut]])
        pending = [data[cut:]]
    yield b"".join(pending)


def _unpacked_pieces(file: BinaryIO, unpack: Callable, size: int, length: int, team: Team) -> Iterator[bytes]:
    """A compressed stream can be read only from its start, so each rank reads all of it."""
    own = b""
    with unpack(file) as unpacked:
        for rank, text in zip(itertools.cycle(range(team.size)), _all_pieces(unpacked, length)):
            if rank == team.rank:
                own = text
            if rank == team.size - 1:
                yield own
                own = b""
                team.watch.advance("reading", file.tell(), size)
    yield own


def own_pieces(path: str, team: Team) -> Iterator[bytes]:
    """This rank's pieces, each with a line break at its end or else empty. All ranks have equally many. Collective.

    The file may be compressed, which its first bytes tell and not its name.
    """
    start = first_bytes(path)
    unpack = next((unpack for mark, unpack in _DECOMPRESSORS.items() if start.startswith(mark)), None)
    size = team.broadcast(os.path.getsize(path))
    # Even a small file is cut, so that the ranks can share it.
    length = min(size // team.size + 64, _LONGEST_PIECE)
    try:
        with open(path, "rb") as file:
            if unpack is None:
                pieces = _plain_pieces(file, size, length, team)
            else:
                pieces = _unpacked_pieces(file, unpack, size, length, team)
            for turn, text in enumerate(pieces):
                if turn == 0 and team.rank == 0:
                    if text.startswith(_UTF16_MARKS):
                        raise InputError(f"{path} is UTF-16 text; save it as UTF-8 or ASCII")
                    text = text.removeprefix(_UTF8_MARK)
                yield text if text.endswith((b"\n", b"\r")) or not text else text + b"\n"
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise unreadable(path, error) from error
