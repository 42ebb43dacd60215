"""The format of a result file, and reading one. docs/files.md describes it."""

import bisect
import contextlib
import math
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.storage.hdf5 import is_hdf5, open_file, plain_column
from mpiproj.storage.source import first_bytes
from mpiproj.storage.stored import Address
from mpiproj.vectors.columns import Column
from mpiproj.version import __version__

FORMAT_VERSION = 2
"""The newest that this release reads."""

_SINCE_VERSION = {"at_most": 2}
"""Attributes that an older reader would overlook, and so misread the file. Without any, a file is of version 1."""

_DATASETS = {"indices", "values", "v", "weights", "lower", "upper"}
_MARKS = {"format_version", "mpiproj_version"}
_REQUIRED = ("size", "shape", "tau", "set", "radius", "dataset", "method")


class DamagedResultError(InputError):
    """A result file that does not keep to the format."""


def is_result(path: str) -> bool:
    """Whether a file is a result, with nothing of anyone else's added to it."""
    with contextlib.suppress(InputError, OSError, RuntimeError), contextlib.ExitStack() as stack:
        file = open_file(path, stack)
        return set(file.attrs) >= _MARKS and set(file) <= _DATASETS
    return False


def header(
    shape: tuple[int, ...],
    tau: float,
    onto: str,
    radius: float,
    dataset: str,
    method: str,
    more: dict[str, Any],
) -> dict[str, Any]:
    """The root attributes that every result has, and `more`."""
    values = (math.prod(shape), np.array(shape, np.int64), tau, onto, radius, dataset, method)
    return {
        "format_version": max(_SINCE_VERSION.get(name, 1) for name in (*_REQUIRED, *more)),
        "mpiproj_version": __version__,
        **dict(zip(_REQUIRED, values, strict=True)),
        **more,
    }


def reference(name: str, address: Address, source: Address) -> dict[str, str]:
    """The attributes that say where weights or a bound are. An empty file name means the input itself."""
    same = os.path.samefile(address.file, source.file)
    return {
        f"{name}_file": "" if same else os.path.abspath(address.file),
        f"{name}_dataset": address.dataset or "",
    }


class ResultFile:
    """An open result."""

    def __init__(self, path: str, stack: contextlib.ExitStack) -> None:
        first_bytes(path)
        self.path, self._file = path, open_file(path, stack) if is_hdf5(path) else None
        if self._file is None or not set(self._file.attrs) >= _MARKS:
            raise InputError(f"{path} is not a result of mpiproj")
        self.attributes = dict(self._file.attrs)
        version = self.attributes["format_version"]
        if np.ndim(version) or version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path} has format version {version}, which this mpiproj cannot read; upgrade it"
            )
        names = ("v",) if "v" in self._file else ("indices", "values")
        if missing := [n for n in names if n not in self._file] + [
            n for n in _REQUIRED if n not in self.attributes
        ]:
            raise self._damaged(f"it has no {missing[0]}")
        *indices, self.values = (
            plain_column(self._file[name], f"/{name} in {path}", stack) for name in names
        )
        self.indices = indices[0] if indices else None
        self.stored = self.values.size
        self.shape = tuple(map(int, self.attributes["shape"]))
        self.size, self.tau, self.radius = math.prod(self.shape), self.number("tau"), self.number("radius", 0)
        if (
            self.values.size != (self.indices.size if self.indices else self.size)
            or self.size != self.attributes["size"]
        ):
            raise self._damaged("the lengths of its parts do not match")
        if self.values.dtype.kind not in "fc" or (self.indices and self.indices.dtype.kind not in "iu"):
            raise self._damaged("its datasets have the wrong types")

    def _damaged(self, cause: str) -> InputError:
        return DamagedResultError(f"{self.path} is damaged: {cause}")

    def number(self, name: str, least: float = -math.inf) -> float:
        """An attribute that must be a finite number."""
        value = self.attributes.get(name)
        if not (isinstance(value, np.integer | np.floating) and math.isfinite(value) and value >= least):
            raise self._damaged(f"its {name} is {value}")
        return float(value)

    def parameter(self, name: str, source: str) -> Any:
        """An option of the set, or None. A file that has moved is looked for beside the input and the result."""
        if f"{name}_file" in self.attributes:
            path = self.attributes[f"{name}_file"] or source
            beside = [
                os.path.join(os.path.dirname(each), os.path.basename(path)) for each in (source, self.path)
            ]
            return Address(
                next(filter(os.path.exists, [path, *beside]), path),
                self.attributes[f"{name}_dataset"] or None,
            )
        if self._file is not None and name in self._file:
            return Address(self.path, f"/{name}")
        value = self.attributes.get(name)
        return value if value is None or isinstance(value, np.bool_) else float(value)

    def _position(self, indices: Column, index: int) -> int:
        if not 0 < index < self.size:
            return indices.size if index else 0
        return bisect.bisect_left(range(indices.size), index, key=lambda k: indices.read(k, k + 1)[0])

    def entries(self, start: int, stop: int) -> tuple[NDArray, NDArray]:
        """The indices and values of the non-zeros in a range. Over all ranges this checks the whole file."""
        dtype = self.values.dtype.newbyteorder("=")
        if self.indices is None:
            values = self.values.read(start, stop)
            places = np.flatnonzero(values)
            return places + start, values[places].astype(dtype, copy=False)
        first, last = self._position(self.indices, start), self._position(self.indices, stop)
        indices = self.indices.read(first, max(first, last)).astype(np.int64)
        if last < first or (np.diff(indices, prepend=start - 1, append=stop) <= 0).any():
            raise self._damaged("its indices are not ascending positions within its size")
        values = self.values.read(first, last).astype(dtype)
        if not values.all():
            raise self._damaged("its values include a 0")
        return indices, values
