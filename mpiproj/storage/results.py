"""The format of a result file, and reading one. docs/files.md describes it."""

import bisect
import contextlib
import json
import math
import os
import re
from collections.abc import Collection
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Box, leading_shape, runs, sides
from mpiproj.arrays.columns import Column, InMemory
from mpiproj.errors import InputError
from mpiproj.storage.hdf5 import HDF5_ERRORS, open_file, plain_column, root_attributes
from mpiproj.storage.source import first_bytes
from mpiproj.storage.stored import Address, Stored
from mpiproj.version import __version__

FORMAT_VERSION = 2
"""The newest that this release reads."""

_SINCE_VERSION_2 = {"at_most", "paired", "axis", "nan_policy", "inputs", "center", "center_file"}
"""Attributes that an older reader would overlook, and so misread the file."""

OWN_NAMES = frozenset(
    {"indices", "values", "v", "tau", "radius", "at_most", "weights", "lower", "upper", "center", "matrix"}
)
"""What a reader takes for part of the result, if it finds a dataset of that name."""

FITTED = "active-set"
"""The method of a result that is a least-squares fit."""

_MARKS = {"format_version", "mpiproj_version"}
_REQUIRED = ("size", "shape", "set", "dataset", "method")

_WORTH_LOOKING_UP = 1 << 14
"""Finding a range of a sparse result takes about as long as expanding so many entries."""

_MOST_AXES = 64
"""NumPy's limit."""


class DamagedResultError(InputError):
    """A result file that does not keep to the format."""


def is_result(path: str) -> bool:
    """Whether a file is a result, with nothing of anyone else's added to it."""
    with contextlib.suppress(*HDF5_ERRORS), contextlib.ExitStack() as stack:
        file = open_file(path, stack)
        if set(file.attrs) >= _MARKS:
            return set(file) <= {*OWN_NAMES, *json.loads(root_attributes(path).get("frame") or "[]")}
    return False


def header(
    shape: tuple[int, ...], attributes: dict[str, Any], datasets: Collection[str] = ()
) -> dict[str, Any]:
    """These root attributes, with those that every result has. The version is the lowest that describes them."""
    is_newer = _SINCE_VERSION_2 & {*attributes, *datasets} or attributes.get("radius", 0) < 0
    marks = {"format_version": 2 if is_newer else 1, "mpiproj_version": __version__}
    return marks | {"size": math.prod(shape), "shape": np.array(shape, np.int64)} | attributes


class _Expanded(Column):
    """A sparse result with its zeros."""

    on_disk = True

    def __init__(self, file: "ResultFile") -> None:
        self.file, self.shape, self.size, self.dtype = file, file.shape, file.size, file.values.dtype
        self.chunks = leading_shape(file.shape, _WORTH_LOOKING_UP)

    def box(self, box: Box) -> NDArray:
        starts, length = runs(box, self.shape)
        result = np.zeros((starts.size, length), self.dtype)
        for run, start in zip(result, starts.tolist(), strict=True):
            indices, values = self.file.entries(start, start + length)
            run[indices - start] = values
        return result.reshape(sides(box))


class ResultFile:
    """An open result."""

    def __init__(self, path: str, stack: contextlib.ExitStack) -> None:
        first_bytes(path)
        self.path = path
        try:
            self._read_header(open_file(path, stack) if h5py.is_hdf5(path) else None, stack)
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
        self.size, self._file, self._stack = math.prod(self.shape), file, stack
        for name in ("set", "dataset", "method"):
            self.text(name)
        self.nan_policy = self.text("nan_policy") if "nan_policy" in self.attributes else "raise"
        self.inputs = int(self.number("inputs", 2)) if "inputs" in self.attributes else 1
        if "radius" not in self._members:
            self.number("radius", 0 if version == 1 else -math.inf)
        self._read_taus()
        *indices, self.values = map(self._column, names)
        self.indices, self.stored = indices[0] if indices else None, self.values.size
        wanted = (self.indices.size,) if self.indices else self.shape
        if (
            self.values.shape != wanted
            or self.stored > self.size
            or not np.array_equal(self.size, self.attributes["size"])
        ):
            raise self._damaged("the lengths of its parts do not match")
        self.dense = _Expanded(self) if self.indices else self.values
        self.blank = 0.0 if self.indices else math.nan

    def _read_taus(self) -> None:
        """`taus` has one for each vector. `tau` is that of a result without axes, and else NaN."""
        self.axis, self.tau = None, math.nan
        if "axis" not in self.attributes:
            tau = self.attributes.get("tau")
            is_skipped = self.nan_policy != "raise" and isinstance(tau, np.floating) and np.isnan(tau)
            self.tau = math.nan if is_skipped else self.number("tau")
            self.taus: Column = InMemory(np.array(self.tau))
            return
        self.axis, self.taus = tuple(np.ravel(self.attributes["axis"]).tolist()), self._column("tau")
        inner = [k for k in range(len(self.shape)) if k in self.axis]
        across = tuple(side for k, side in enumerate(self.shape) if k not in inner)
        if (
            not inner
            or len(inner) != len(self.axis)
            or self.taus.shape != across
            or self.taus.dtype.kind != "f"
        ):
            raise self._damaged(f"its axis {self.axis} does not fit its shape and its tau")
        self.axis = tuple(inner)

    def _column(self, name: str) -> Column:
        dataset, stack = self._file.get(name), self._stack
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
        # h5py gives surrogates for bytes that are not UTF-8.
        if not isinstance(value, str) or re.search("[\ud800-\udfff]", value):
            raise self._damaged(f"its {name} is {value!r}")
        return value

    def parameter(self, name: str, source: str) -> Any:
        """An option of the set, or None. A file that has moved is looked for beside the input and the result."""
        if f"{name}_file" in self.attributes:
            path, folders = self.text(f"{name}_file"), map(os.path.dirname, (source, self.path))
            tries = [path, *(os.path.join(each, os.path.basename(path)) for each in folders)] if path else []
            return Address(next(filter(os.path.exists, tries), path), self.text(f"{name}_dataset") or None)
        if name in self._members:
            try:
                column = self._column(name)
            except HDF5_ERRORS as error:
                raise self._damaged(f"its {name} is corrupt ({error})") from error
            return column.load() if name == "radius" else Stored(column, None, ())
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
            places = np.flatnonzero(
                values if self.nan_policy == "raise" else (values != 0) & (values == values)
            )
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
