"""The attributes by which netCDF, and others after it, mark packed and missing values."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.columns import FLOAT64, Column, Converted
from mpiproj.errors import InputError, warn

# Bytes have no default: their range is too small to give up a value.
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}

ENCODING = (
    "scale_factor",
    "add_offset",
    "_Unsigned",
    "_FillValue",
    "missing_value",
    "valid_range",
    "valid_min",
    "valid_max",
)
"""The attributes that speak of stored values, and do not hold for decoded ones."""

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))

_TYPE_SUFFIX = re.compile(r"(?i)(?<=[\d.])u?(f|d|s|b|ll?)$|(?<=nan)f$")
"""What CDL, netCDF's text form, writes after a number, as in "-1.e+34f"."""


class Mark(NamedTuple):
    """A test by which a stored value, before unpacking, is missing."""

    test: Literal["equal", "under", "over", "nan"]
    value: Any = 0

    def matches(self, stored: NDArray) -> NDArray:
        if self.test == "equal":
            return np.equal(stored, self.value)
        if self.test == "under":
            return np.less(stored, self.value)
        if self.test == "over":
            return np.greater(stored, self.value)
        return np.isnan(stored)


Marks = frozenset[Mark]


class Packing(NamedTuple):
    """A stored value stands for ``stored * scale + offset``."""

    scale: float
    offset: float


_IDENTITY = Packing(scale=1, offset=0)


class Conventions(NamedTuple):
    """What an array's attributes say."""

    packing: Packing | None = None
    unsigned: bool = False
    marks: Marks = frozenset()


def is_complex_pair(dtype: np.dtype) -> bool:
    """Whether records are complex numbers, as programs other than h5py write those."""
    fields = tuple(name.lower() for name in dtype.names or ())
    return fields in _COMPLEX_FIELDS and dtype[0].kind in "iuf" and dtype[1].kind in "iuf"


def complex_type(pair: np.dtype) -> np.dtype:
    is_single = all(part.kind == "f" and part.itemsize <= 4 for part in (pair[0], pair[1]))
    return np.dtype(np.complex64 if is_single else np.complex128)


def as_complex(pairs: NDArray) -> NDArray:
    assert pairs.dtype.names
    real, imaginary = pairs.dtype.names
    result = np.empty(pairs.shape, complex_type(pairs.dtype))
    result.real = pairs[real]
    result.imag = pairs[imaginary]
    return result


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def text_attribute(attributes: Mapping[str, Any], name: str) -> str:
    """An attribute as a string, however it was stored; empty if there is none."""
    values = np.ravel(attributes.get(name, ""))
    return as_text(values[0]) if values.size else ""


def units_of(attributes: Mapping[str, Any]) -> str:
    return " ".join(text_attribute(attributes, "units").split())


def _parse_number(word: str) -> int | float:
    bare = _TYPE_SUFFIX.sub("", word)
    return int(bare) if re.fullmatch(r"[-+]?\d+", bare) else float(bare)


def _as_numbers(attribute: Any) -> NDArray:
    """An attribute as a vector. Numbers that were written as text become numbers; other text stays."""
    values = np.ravel(attribute)
    if is_complex_pair(values.dtype):
        return as_complex(values)
    if values.dtype.kind not in "SUO":
        return values
    words = " ".join(map(as_text, values)).replace(",", " ").split()
    try:
        return np.array([_parse_number(word) for word in words])
    except ValueError:
        return values


def _view_type(dtype: np.dtype, unsigned: bool) -> np.dtype:
    """The type as which stored values are seen, once they are in the machine's byte order."""
    return np.dtype(f"u{dtype.itemsize}") if unsigned else dtype.newbyteorder("=")


def _cast_marks(values: NDArray, native: np.dtype, view_type: np.dtype) -> NDArray | None:
    """Numbers in the type of the entries that they are compared with, or None if integers cannot hold them."""
    # The marks of an _Unsigned array may be written as signed numbers or as unsigned ones.
    for dtype in (native, view_type):
        with np.errstate(all="ignore"):
            cast = values.astype(dtype)
        if dtype.kind in "fc" or np.array_equal(cast, values):
            return cast.view(view_type)
    return None


def _read_marks(
    attributes: Mapping[str, Any], native: np.dtype, view_type: np.dtype, name: str, default_fill: bool
) -> Marks:
    def read(key: str, count: int | None = None) -> list[Any]:
        """Like netCDF4, ignore an attribute that the data's type cannot hold."""
        values = _as_numbers(attributes.get(key, []))
        if not values.size:
            return []
        kinds = "iufc" if native.kind == "c" else "iuf"
        is_a_limit = count is not None
        can_apply = not is_a_limit or (values.size == count and native.kind != "c")  # which has no order
        if values.dtype.kind in kinds and can_apply:
            cast = _cast_marks(values, native, view_type)
            if cast is not None:
                return list(cast)
        warn(f"{name}: ignoring {key} {values.tolist()}, which does not fit {native.name}")
        return []

    fills = read("_FillValue")
    type_code = native.str[1:]
    if not fills and default_fill and type_code in DEFAULT_FILLS:
        fills = [native.type(DEFAULT_FILLS[type_code]).view(view_type)]
    valid_range = read("valid_range", count=2)
    missing_values = read("missing_value")
    minima = valid_range[:1] or read("valid_min", count=1)
    maxima = valid_range[1:] or read("valid_max", count=1)

    marks = {Mark("nan") if np.isnan(value) else Mark("equal", value) for value in fills + missing_values}
    marks |= {Mark("under", value) for value in minima}
    marks |= {Mark("over", value) for value in maxima}
    return frozenset(marks)


def _read_packing(attributes: Mapping[str, Any], name: str) -> Packing | None:
    if "scale_factor" not in attributes and "add_offset" not in attributes:
        return None

    def read(key: str, default: float) -> float:
        try:
            return float(_as_numbers(attributes.get(key, default)).item())
        except (TypeError, ValueError):
            raise InputError(
                f"{name} cannot be unpacked: its {key} is {attributes[key]!r}, not one number"
            ) from None

    return Packing(scale=read("scale_factor", 1), offset=read("add_offset", 0))


def conventions_of(
    attributes: Mapping[str, Any], dtype: np.dtype, name: str, *, default_fill: bool
) -> Conventions:
    """Read an array's attributes. With `default_fill`, netCDF's own stands in for a missing _FillValue."""
    native = complex_type(dtype) if is_complex_pair(dtype) else dtype.newbyteorder("=")
    if native.kind not in "iufc":
        return Conventions()
    unsigned = native.kind == "i" and text_attribute(attributes, "_Unsigned").lower() == "true"
    marks = _read_marks(attributes, native, _view_type(native, unsigned), name, default_fill)
    return Conventions(_read_packing(attributes, name), unsigned, marks)


def after_conversion(conventions: Conventions, dtype: np.dtype, name: str) -> Conventions:
    """A virtual source's conventions, once HDF5 has converted its values to the virtual dataset's type."""
    if conventions.unsigned or dtype.kind not in "iufc":
        return conventions

    @np.errstate(all="ignore")
    def convert(mark: Mark) -> Mark:
        return Mark(mark.test, np.asarray(mark.value).astype(dtype)[()])

    if dtype.kind in "fc":  # a mark is rounded just as the entries that it stands for are
        return conventions._replace(marks=frozenset(map(convert, conventions.marks)))
    for mark in conventions.marks:
        # HDF5 turns a value that integers cannot hold into one that they can, which looks like data.
        if mark.test == "nan" or (mark.test == "equal" and convert(mark).value != mark.value):
            raise InputError(
                f"{name} holds {dtype}, which cannot tell what its sources mark as missing; give it their type"
            )
    return conventions


def inherit(own: Conventions, sources: Sequence[Conventions], name: str) -> tuple[Conventions, Marks]:
    """The conventions of an array that is made of others' stored values, and the marks that only some of them have."""
    if not sources:
        return own, frozenset()
    packings = {None if source.packing == _IDENTITY else source.packing for source in sources}
    if own.packing:  # it also stands for the sources that have none
        packings.discard(None)
        packings.add(own.packing)
    signs_differ = not own.unsigned and len({source.unsigned for source in sources}) > 1
    if len(packings) > 1 or signs_differ:
        raise InputError(
            f"{name} is a virtual dataset whose sources differ, from it or from each other, in scale_factor, "
            "add_offset or _Unsigned, and HDF5 gives their stored values; unpack them first"
        )
    packing = own.packing or packings.pop()
    unsigned = own.unsigned or sources[0].unsigned
    source_marks = [source.marks for source in sources]
    marks = own.marks | frozenset.intersection(*source_marks)
    doubtful = frozenset.union(*source_marks) - marks
    return Conventions(packing, unsigned, marks), doubtful


def _is_marked(stored: NDArray, marks: Marks) -> NDArray:
    marked = np.zeros(stored.shape, bool)
    for mark in marks:
        marked |= mark.matches(stored)
    return marked


def _refuse_doubtful(stored: NDArray, mask: NDArray, doubtful: Marks, name: str) -> None:
    values = stored[_is_marked(stored, doubtful) & ~mask]
    if values.size:
        raise InputError(
            f"{name} holds {values[0]}, which only some of its virtual sources mark as missing; give the "
            "virtual dataset that attribute too"
        )


def decoded(column: Column, conventions: Conventions, name: str, doubtful: Marks = frozenset()) -> Column:
    """The column with its packing undone and its missing entries masked. Meeting a `doubtful` mark is an error."""
    packing, unsigned, marks = conventions
    if not (packing or unsigned or marks or doubtful):
        return column
    if unsigned and column.dtype.kind not in "iu":
        raise InputError(f"{name} holds {column.dtype}, but its sources are _Unsigned; give it their type")
    native = column.dtype.newbyteorder("=")
    view_type = _view_type(column.dtype, unsigned)
    unpacked_type = np.dtype(np.complex128) if native.kind == "c" else FLOAT64

    @np.errstate(all="ignore")
    def decode(piece: NDArray) -> NDArray:
        stored = piece.astype(native, copy=False).view(view_type)
        values = stored
        if packing:
            values = stored.astype(unpacked_type)
            values *= packing.scale
            values += packing.offset
        if not (marks or doubtful):
            return values
        mask = _is_marked(stored, marks)
        if doubtful:
            _refuse_doubtful(stored, mask, doubtful, name)
        return np.ma.MaskedArray(values, mask)

    return Converted(column, decode, unpacked_type if packing else view_type, masks=bool(marks))
