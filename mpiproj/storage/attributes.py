"""Reading the root attributes of a file that may be damaged.

Text lies in a heap that has no checksum. One flipped bit there sends HDF5 into a loop with no end, and one in the
type of an attribute can crash it. So both are checked before HDF5 uses them.
"""

import io
import os
import struct
from typing import Any

import h5py

_HEAP = b"GCOL"
_HEADER = struct.Struct("<H6xQ")
"""Of the heap, and of each object in it: the object's number, and the length in bytes."""

_SAFE_CLASSES = (h5py.h5t.INTEGER, h5py.h5t.FLOAT, h5py.h5t.ENUM, h5py.h5t.STRING)


class _CheckedFile(io.FileIO):
    """A file that refuses to give out a heap whose objects do not fill it."""

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        if count >= _HEADER.size and bytes(buffer[:4]) == _HEAP:
            self._check_heap(start)
        return count

    def _check_heap(self, start: int) -> None:
        def header(place: int) -> tuple[int, int]:
            return _HEADER.unpack(os.pread(self.fileno(), _HEADER.size, place).ljust(_HEADER.size, b"\0"))

        place, end = start + _HEADER.size, start + header(start)[1]
        while place + _HEADER.size <= end:
            number, length = header(place)
            # Object 0 is the free space, and counts its own header. The others are padded to 8 bytes.
            step = _HEADER.size + (length + 7) // 8 * 8 if number else length
            if not _HEADER.size <= step <= end - place:
                raise OSError("the heap of its text is inconsistent")
            place += step


def root_attributes(path: str) -> dict[str, Any]:
    """The attributes that are numbers or text; any other is None."""
    with _CheckedFile(path) as raw, h5py.File(raw, "r") as file:
        kinds = {name: file.attrs.get_id(name).get_type().get_class() for name in file.attrs}
        return {name: file.attrs[name] if kind in _SAFE_CLASSES else None for name, kind in kinds.items()}
