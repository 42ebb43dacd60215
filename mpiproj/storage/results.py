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

from mpiproj.arrays.boxes import Box, Shape, leading_shape, runs, sides
from mpiproj.arrays.columns import Column, InMemory, repeated
from mpiproj.arrays.dimensions import fits_along
from mpiproj.errors import InputError
from mpiproj.storage.conventions import as_text
from mpiproj.storage.hdf5 import HDF5_ERRORS, open_file, root_attributes, stored_column
from mpiproj.storage.source import first_bytes
from mpiproj.storage.stored import Address, Stored
from mpiproj.version import __version__

FORMAT_VERSION = 3
"""The newest that this release reads."""

_SINCE_VERSION_2 = {"at_most", "paired", "axis", "nan_policy", "inputs", "center", "center_file"}
"""Attributes that an older reader would overlook, and so misread the file."""

_SINCE_VERSION_3 = {
    "stack",
    "metric",
    "metric_file",
    "sample_weight",
    "sample_weight_file",
    "ridge",
    "fits_intercept",
}

VERSION = "format_version"

RULES = "pairing_rules"
"""The attribute that says by which rules the inputs were paired and joined. Results of mpiproj 0.2 lack it."""

CURRENT_RULES_NUMBER = 2

OWN_NAMES = frozenset(
    {"indices", "values", "v", "tau", "radius", "at_most", "weights", "lower", "upper", "center", "matrix"}
)
"""What a reader takes for part of the result, if it finds a dataset of that name."""

_OWN_SINCE_VERSION_3 = frozenset({"metric", "sample_weight", "intercept"})
"""Likewise, unless the result lists the name in its frame. Older ones may have a coordinate of such a name."""

_OWN_OF_A_FIT = frozenset({"rmse"})
"""Likewise, in a fit of any version. Those of mpiproj 0.2 lack it."""

FITTED = "active-set"
"""The method of a result that is a least-squares fit."""

_SIGNATURE = {"format_version", "mpiproj_version"}
"""The attributes by which a file is known as a result."""

_REQUIRED_ATTRIBUTES = ("size", "shape", "set", "dataset", "method")

_WORTH_LOOKING_UP = 1 << 14
"""Finding a range of a sparse result takes about as long as expanding so many entries."""

_EXPANDED_AT_ONCE = 1 << 19
"""Checking the non-zeros of a range takes four arrays of their number."""

_MOST_AXES = 64
"""NumPy's limit."""


class DamagedResultError(InputError):
    """A result file that does not keep to the format."""


def _frame_names(attributes: dict[str, Any]) -> list[str]:
    return json.loads(attributes.get("frame") or "[]")


def _own_names(attributes: dict[str, Any]) -> frozenset[str]:
    """The datasets that a result with these root attributes would have of its own."""
    later_names: frozenset[str] = frozenset()
    if np.all(np.greater_equal(attributes[VERSION], 3)):
        later_names |= _OWN_SINCE_VERSION_3
    if str(attributes.get("method")) == FITTED:
        later_names |= _OWN_OF_A_FIT
    if not later_names:
        return OWN_NAMES
    return OWN_NAMES | later_names.difference(_frame_names(attributes))


def is_result(path: str) -> bool:
    """Whether a file is a result, with nothing of anyone else's added to it."""
    with contextlib.suppress(*HDF5_ERRORS), contextlib.ExitStack() as stack:
        file = open_file(path, stack)
        if set(file.attrs) >= _SIGNATURE:
            attributes = root_attributes(path)
            return set(file) <= _own_names(attributes).union(_frame_names(attributes))
    return False


def result_attributes(
    shape: Shape, attributes: dict[str, Any], datasets: Collection[str] = ()
) -> dict[str, Any]:
    """These root attributes, with those that every result has.

    The version is the lowest that describes them, unless they ask for a higher one.
    """
    names = {*attributes, *datasets}
    version = 1
    radius = attributes.get("radius")
    if _SINCE_VERSION_2 & names or (isinstance(radius, float) and radius < 0):
        version = 2
    if _SINCE_VERSION_3 & names:
        version = 3
    return {
        VERSION: version,
        "mpiproj_version": __version__,
        "size": math.prod(shape),
        "shape": np.array(shape, np.int64),
        **attributes,
    }


class _Expanded(Column):
    """A sparse result with its zeros."""

    on_disk = True

    def __init__(self, file: "ResultFile") -> None:
        self.file = file
        self.shape = file.shape
        self.size = file.size
        self.dtype = file.values.dtype
        self.chunks = leading_shape(file.shape, _WORTH_LOOKING_UP)

    def box(self, box: Box) -> NDArray:
        starts, length = runs(box, self.shape)
        result = np.zeros((starts.size, length), self.dtype)
        for run, start in zip(result, starts.tolist(), strict=True):
            for first in range(start, start + length, _EXPANDED_AT_ONCE):
                indices, values = self.file.entries(first, min(first + _EXPANDED_AT_ONCE, start + length))
                run[indices - start] = values
        return result.reshape(sides(box))


def _as_written(name: str, value: Any) -> Any:
    """A root attribute that netCDF may have rewritten. It makes a list of a number, and bytes of text."""
    if isinstance(value, np.ndarray) and value.shape == (1,) and name not in ("shape", "axis"):
        value = value[0]
    return as_text(value) if isinstance(value, bytes) else value


class ResultFile:
    """An open result, whose header has been checked. Its entries are checked as they are read."""

    attributes: dict[str, Any]
    shape: Shape
    size: int
    nan_policy: str
    input_count: int
    new_axis: str | None
    """The name of the axis along which its inputs were stacked."""
    axis: tuple[int, ...] | None
    tau: float
    """That of a result without axes, and else NaN."""
    taus: Column
    """One for each vector."""
    indices: Column | None
    """None in a dense result."""
    values: Column
    """The non-zeros of a sparse result, or all entries of a dense one."""
    value_count: int
    dense: Column
    """All entries, however they are stored."""
    blank: float
    """What `dense` gives for an entry that was left out."""

    def __init__(self, path: str, stack: contextlib.ExitStack) -> None:
        first_bytes(path)  # refuses a pipe, on which HDF5 would wait for ever
        self.path = path
        self._stack = stack
        self._file = open_file(path, stack)
        try:
            self._read_header()
        except InputError:
            raise
        except HDF5_ERRORS as error:
            raise self._damaged(f"its structure is corrupt ({error})") from error

    def _read_header(self) -> None:
        if not set(self._file.attrs) >= _SIGNATURE:
            raise InputError(f"{self.path} is not a result of mpiproj")
        self.attributes = {
            name: _as_written(name, value) for name, value in root_attributes(self.path).items()
        }
        version = self.attributes["format_version"]
        if np.ndim(version) or version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{self.path} has format version {version}, which this mpiproj cannot read; upgrade it"
            )
        self._members = set(self._file) & _own_names(self.attributes)
        self._check_required_parts()
        self.shape = self._read_shape()
        self.size = math.prod(self.shape)
        for name in ("set", "dataset", "method"):
            self.text(name)  # only to check it
        self.nan_policy = self.text("nan_policy") if "nan_policy" in self.attributes else "raise"
        self.input_count = int(self.number("inputs", least=2)) if "inputs" in self.attributes else 1
        self.new_axis = self.text("stack") if "stack" in self.attributes else None
        self._has_own_radius = version >= 3 and str(self.attributes.get("radius")) == "own"
        if not ("radius" in self._members or self._has_own_radius or self.text("set") == "non-negative"):
            self.number("radius", least=0 if version == 1 else -math.inf)  # only to check it
        if "axis" in self.attributes:
            self._open_taus()
        else:
            self._read_single_tau()
        self._open_entries()

    def _check_required_parts(self) -> None:
        missing = [name for name in _REQUIRED_ATTRIBUTES if name not in self.attributes]
        if "v" not in self._members:
            missing = [name for name in ("indices", "values") if name not in self._members] + missing
        if missing:
            raise self._damaged(f"it has no {missing[0]}")

    def _read_shape(self) -> Shape:
        shape = np.asarray(self.attributes["shape"])
        if shape.ndim != 1 or shape.dtype.kind not in "iu" or (shape < 1).any() or shape.size > _MOST_AXES:
            raise self._damaged(f"its shape is {shape}")
        return tuple(shape.tolist())

    def _read_single_tau(self) -> None:
        tau = self.attributes.get("tau")
        was_left_out = self.nan_policy != "raise" and isinstance(tau, np.floating) and np.isnan(tau)
        self.axis = None
        self.tau = math.nan if was_left_out else self.number("tau")
        self.taus = InMemory(np.array(self.tau))

    def _open_taus(self) -> None:
        recorded = tuple(np.ravel(self.attributes["axis"]).tolist())
        self.tau = math.nan
        self.taus = self._column("tau")
        # An axis that is repeated, or that the shape lacks, makes this shorter than the recorded ones.
        self.axis = tuple(axis for axis in range(len(self.shape)) if axis in recorded)
        are_axes_valid = 0 < len(self.axis) == len(recorded)
        other_lengths = tuple(length for axis, length in enumerate(self.shape) if axis not in self.axis)
        if not are_axes_valid or self.taus.shape != other_lengths or self.taus.dtype.kind != "f":
            raise self._damaged(f"its axis {recorded} does not fit its shape and its tau")

    def _open_entries(self) -> None:
        if "v" in self._members:
            self.indices = None
            self.values = self._column("v")
            self.dense = self.values
            self.blank = math.nan
            expected_shape = self.shape
        else:
            self.indices = self._column("indices")
            self.values = self._column("values")
            self.dense = _Expanded(self)
            self.blank = 0.0
            expected_shape = (self.indices.size,)
        self.value_count = self.values.size
        if (
            self.values.shape != expected_shape
            or self.value_count > self.size
            or not np.array_equal(self.size, self.attributes["size"])
        ):
            raise self._damaged("the lengths of its parts do not match")

    def _column(self, name: str) -> Column:
        dataset = self._file.get(name)
        kinds = "iu" if name == "indices" else "fc"
        if not isinstance(dataset, h5py.Dataset) or dataset.shape is None or dataset.dtype.kind not in kinds:
            raise self._damaged(f"its dataset {name} has the wrong type")
        if dataset.size and not dataset.is_virtual and not dataset.id.get_storage_size():
            raise self._damaged(f"its dataset {name} was never written")  # it would read as zeros
        return stored_column(dataset, f"/{name} in {self.path}", self._stack)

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
        """An option of the set, or the metric: an `Address`, a `Stored`, a number, a flag, "own", or None.

        `source` is the path of the input.
        """
        if f"{name}_file" in self.attributes:
            path = self._locate(self.text(f"{name}_file"), source)
            return Address(path, self.text(f"{name}_dataset") or None)
        if name in self._members:
            return Stored(self._parameter_column(name), address=None, files=())
        if name == "radius" and self._has_own_radius:
            return self.text(name)
        value = self.attributes.get(name)
        if value is None or isinstance(value, np.bool_):
            return value
        if not isinstance(value, np.integer | np.floating):
            raise self._damaged(f"its {name} is {value!r}")
        return float(value)

    def measure(self, name: str) -> Column | None:
        """A fit's dataset with a number for each vector, or None if it has none of that name."""
        if name not in self._members:
            return None
        column = self._parameter_column(name)
        if column.shape != self.taus.shape or column.dtype.kind != "f":
            raise self._damaged(f"its {name} does not have a number for each vector")
        return column

    def _parameter_column(self, name: str) -> Column:
        try:
            column = self._column(name)
        except InputError:
            raise
        except HDF5_ERRORS as error:
            raise self._damaged(f"its {name} is corrupt ({error})") from error
        # Along axes, any parameter broadcasts. That of one vector has to be given its repeats here.
        in_order = range(len(self.shape))
        lacks_repeats = self.axis is None and column.size < self.size and len(column.shape) == len(self.shape)
        if lacks_repeats and fits_along(column.shape, in_order, self.shape):
            return repeated(column, in_order, self.shape)
        return column

    def _locate(self, recorded: str, source: str) -> str:
        """A parameter's file. If it has moved, it is looked for beside the input, and then beside the result."""
        if not recorded or os.path.exists(recorded):  # an empty name means the input itself
            return recorded
        for neighbour in (source, self.path):
            path = os.path.join(os.path.dirname(neighbour), os.path.basename(recorded))
            if os.path.exists(path):
                return path
        return recorded

    def entries(self, start: int, stop: int) -> tuple[NDArray, NDArray]:
        """The indices and values of the non-zeros in a range. Over all ranges this checks the whole file."""
        if self.indices is None:
            indices, values = self._dense_entries(start, stop)
        else:
            indices, values = self._sparse_entries(self.indices, start, stop)
        if not np.isfinite(values).all():
            raise self._damaged("its values include NaN or an infinity")
        return indices, values

    def _dense_entries(self, start: int, stop: int) -> tuple[NDArray, NDArray]:
        values = self.values.read(start, stop)
        if self.nan_policy == "raise":
            places = np.flatnonzero(values)
        else:
            places = np.flatnonzero((values != 0) & ~np.isnan(values))
        return places + start, values[places].astype(self.values.dtype.newbyteorder("="), copy=False)

    def _sparse_entries(self, all_indices: Column, start: int, stop: int) -> tuple[NDArray, NDArray]:
        first = self._count_under(all_indices, start)
        last = self._count_under(all_indices, stop)
        indices = all_indices.read(first, max(first, last)).astype(np.int64)
        # With the range's ends around them, one comparison checks both their order and their range.
        bounded = np.concatenate([[start - 1], indices, [stop]])
        if last < first or (bounded[1:] <= bounded[:-1]).any():
            raise self._damaged("its indices are not ascending positions within its size")
        values = self.values.read(first, last).astype(self.values.dtype.newbyteorder("="))
        if not values.all():
            raise self._damaged("its values include a 0")
        return indices, values

    def _count_under(self, indices: Column, position: int) -> int:
        """How many of the ascending indices are under a position, by bisection in the file."""
        # The array's ends are not searched for, so that an index beyond them is read and refused.
        if position == 0:
            return 0
        if position >= self.size:
            return indices.size
        return bisect.bisect_left(range(indices.size), position, key=lambda k: indices.read(k, k + 1)[0])
