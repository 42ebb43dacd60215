"""The format of a result file, and reading one. docs/files.md describes it."""

import bisect
import contextlib
import math
import os
import re
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.storage.attributes import root_attributes
from mpiproj.storage.hdf5 import plain_column
from mpiproj.storage.opening import HDF5_ERRORS, is_hdf5, open_file
from mpiproj.storage.source import first_bytes
from mpiproj.storage.stored import Address
from mpiproj.vectors.columns import Column
from mpiproj.version import __version__

FORMAT_VERSION = 2
"""The newest that this release reads."""

_SINCE_VERSION = {"at_most": 2, "paired": 2}
"""Attributes that an older reader would overlook, and so misread the file. Without any, a file is of version 1."""

_DATASETS = {"indices", "values", "v", "weights", "lower", "upper"}
_MARKS = {"format_version", "mpiproj_version"}
_REQUIRED = ("size", "shape", "tau", "set", "radius", "dataset", "method")
_MOST_AXES = 64
"""NumPy's limit."""


class DamagedResultError(InputError):
    """A result file that does not keep to the format."""


def is_result(path: str) -> bool:
    """Whether a file is a result, with nothing of anyone else's added to it."""
    with contextlib.suppress(*HDF5_ERRORS), contextlib.ExitStack() as stack:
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
        self.path = path
        try:
            self._read_header(open_file(path, stack) if is_hdf5(path) else None, stack)
        except InputError:
            raise
        except HDF5_ERRORS as error:
            raise self._damaged(f"its structure is corrupt ({error})") from error

    def _read_header(self, file: h5py.File | None, stack: contextlib.ExitStack) -> None:
        if file is None or not set(file.attrs) >= _MARKS:
            raise InputError(f"{self.path} is not a result of mpiproj")
        self.attributes, self._members = root_attributes(self.path), set(file)
        version = self.attributes["format_version"]
        if np.ndim(version) or version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{self.path} has format version {version}, which this mpiproj cannot read; upgrade it"
            )
        names = ("v",) if "v" in self._members else ("indices", "values")
        for name in (*names, *_REQUIRED):
            if name not in (self._members if name in names else self.attributes):
                raise self._damaged(f"it has no {name}")
        shape = np.asarray(self.attributes["shape"])
        if shape.ndim != 1 or shape.dtype.kind not in "iu" or (shape < 1).any() or shape.size > _MOST_AXES:
            raise self._damaged(f"its shape is {shape}")
        self.shape = tuple(shape.tolist())
        self.size, self.tau, self.radius = math.prod(self.shape), self.number("tau"), self.number("radius", 0)
        for name in ("set", "dataset", "method"):
            self.text(name)
        *indices, self.values = (self._column(file[name], name, stack) for name in names)
        self.indices, self.stored = indices[0] if indices else None, self.values.size
        wanted = (self.indices.size,) if self.indices else self.shape
        if (
            self.values.shape != wanted
            or self.stored > self.size
            or not np.array_equal(self.size, self.attributes["size"])
        ):
            raise self._damaged("the lengths of its parts do not match")

    def _column(self, dataset: Any, name: str, stack: contextlib.ExitStack) -> Column:
        kinds = "iu" if name == "indices" else "fc"
        if not isinstance(dataset, h5py.Dataset) or dataset.shape is None or dataset.dtype.kind not in kinds:
            raise self._damaged(f"its dataset {name} has the wrong type")
        if dataset.size and not dataset.is_virtual and not dataset.id.get_storage_size():
            raise self._damaged(f"its dataset {name} was never written")
        return plain_column(dataset, f"/{name} in {self.path}", stack)

    def _damaged(self, cause: str) -> InputError:
        return DamagedResultError(f"{self.path} is damaged: {cause}")

    def number(self, name: str, least: float = -math.inf) -> float:
        """An attribute that must be a finite number."""
        value = self.attributes.get(name)
        if not (isinstance(value, np.integer | np.floating) and math.isfinite(value) and value >= least):
            raise self._damaged(f"its {name} is {value}")
        return float(value)

    def text(self, name: str) -> str:
        """An attribute that must be text."""
        value = self.attributes.get(name)
        if not isinstance(value, str) or re.search(
            "[\ud800-\udfff]", value
        ):  # h5py's stand-ins for bad UTF-8
            raise self._damaged(f"its {name} is {value!r}")
        return value

    def parameter(self, name: str, source: str) -> Any:
        """An option of the set, or None. A file that has moved is looked for beside the input and the result."""
        if f"{name}_file" in self.attributes:
            path = self.text(f"{name}_file") or source
            beside = [
                os.path.join(os.path.dirname(each), os.path.basename(path)) for each in (source, self.path)
            ]
            return Address(
                next(filter(os.path.exists, [path, *beside]), path),
                self.text(f"{name}_dataset") or None,
            )
        if name in self._members:
            return Address(self.path, f"/{name}")
        value = self.attributes.get(name)
        if value is None or isinstance(value, np.bool_):
            return value
        if not isinstance(value, np.integer | np.floating):
            raise self._damaged(f"its {name} is {value!r}")
        return float(value)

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
            return places + start, self._finite(values[places].astype(dtype, copy=False))
        first, last = self._position(self.indices, start), self._position(self.indices, stop)
        indices = self.indices.read(first, max(first, last)).astype(np.int64)
        bounded = np.concatenate([[start - 1], indices, [stop]])
        if last < first or (bounded[1:] <= bounded[:-1]).any():
            raise self._damaged("its indices are not ascending positions within its size")
        values = self.values.read(first, last).astype(dtype)
        if not values.all():
            raise self._damaged("its values include a 0")
        return indices, self._finite(values)

    def _finite(self, values: NDArray) -> NDArray:
        if not np.isfinite(values).all():
            raise self._damaged("its values include NaN or an infinity")
        return values
