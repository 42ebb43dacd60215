"""The attributes by which netCDF, and others after it, mark packed and missing values."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.columns import FLOAT64, Column, Converted
from mpiproj.errors import InputError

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


class Conventions(NamedTuple):
    """What an array's attributes say. Marks are stored values, before unpacking."""

    packing: tuple[float, float] | None = None
    """The scale and the offset."""
    unsigned: bool = False
    marks: frozenset[tuple[str, Any]] = frozenset()
    """Pairs of a key of `_TESTS` and a number."""


_TESTS: dict[str, Any] = {
    "equal": np.equal,
    "under": np.less,
    "over": np.greater,
    "nan": lambda stored, _: np.isnan(stored),
}


def text(attributes: Any, name: str) -> str:
    """An attribute as a string, however it was stored; empty if there is none."""
    value = np.ravel(attributes.get(name, ""))
    first = value[0] if value.size else ""
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def _numbers(value: Any) -> NDArray:
    """An attribute as a vector. Numbers that were written as text, even as CDL's "-1.e+34f", are numbers too."""
    values = np.ravel(value)
    if values.dtype.kind not in "SUO":
        return values
    words = " ".join(
        each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in values
    )
    plain = [
        re.sub(r"(?i)(?<=[\d.])u?(f|d|s|b|ll?)$|(?<=nan)f$", "", word) for word in re.split(r"[\s,]+", words)
    ]
    try:
        return np.array(
            [int(word) if re.fullmatch(r"[-+]?\d+", word) else float(word) for word in plain if word]
        )
    except ValueError:
        return values


def _seen_as(dtype: np.dtype, unsigned: bool) -> np.dtype:
    return np.dtype(f"u{dtype.itemsize}") if unsigned else dtype.newbyteorder("=")


def _factor(attributes: Mapping[str, Any], key: str, default: float, name: str) -> float:
    try:
        return float(_numbers(attributes.get(key, default)).item())
    except (TypeError, ValueError):
        raise InputError(
            f"{name} cannot be unpacked: its {key} is {attributes[key]!r}, not one number"
        ) from None


def conventions_of(
    attributes: Mapping[str, Any], dtype: np.dtype, name: str, default_fill: bool
) -> Conventions:
    """Read an array's attributes. With `default_fill`, netCDF's own stands in for a missing _FillValue."""
    native = dtype.newbyteorder("=")
    if native.kind not in "iuf":
        return Conventions()
    unsigned = native.kind == "i" and text(attributes, "_Unsigned").lower() == "true"
    seen_as = _seen_as(native, unsigned)

    def listed(key: str, count: int | None = None) -> list[Any]:
        """Like netCDF4, ignore an attribute that the data's type cannot hold."""
        values = _numbers(attributes.get(key, []))
        if values.dtype.kind in "iuf" and (count is None or values.size in (0, count)):
            for kind in (native, seen_as):
                with np.errstate(all="ignore"):
                    cast = values.astype(kind)
                if kind.kind == "f" or np.array_equal(cast, values):
                    return list(cast.view(seen_as))
        warnings.warn(
            f"{name}: ignoring {key} {values.tolist()}, which does not fit {native.name}", stacklevel=2
        )
        return []

    fills = listed("_FillValue")
    if not fills and default_fill and native.str[1:] in DEFAULT_FILLS:
        fills = [native.type(DEFAULT_FILLS[native.str[1:]]).view(seen_as)]
    valid = listed("valid_range", 2)
    marks = {("equal", each) if each == each else ("nan", 0) for each in [*fills, *listed("missing_value")]}
    marks |= {("under", each) for each in valid[:1] or listed("valid_min", 1)}
    marks |= {("over", each) for each in valid[1:] or listed("valid_max", 1)}
    packing = _factor(attributes, "scale_factor", 1, name), _factor(attributes, "add_offset", 0, name)
    packed = "scale_factor" in attributes or "add_offset" in attributes
    return Conventions(packing if packed else None, unsigned, frozenset(marks))


def converted(conventions: Conventions, dtype: np.dtype, name: str) -> Conventions:
    """A source's conventions, once HDF5 has converted its values to another type."""
    if conventions.unsigned or dtype.kind not in "iuf":
        return conventions
    with np.errstate(all="ignore"):
        pairs = [(test, mark, np.asarray(mark).astype(dtype)[()]) for test, mark in conventions.marks]
    if dtype.kind != "f" and any(
        test == "nan" or (test == "equal" and new != old) for test, old, new in pairs
    ):
        raise InputError(
            f"{name} holds {dtype}, which cannot tell what its sources mark as missing; give it their type"
        )
    return conventions._replace(
        marks=frozenset((test, new if dtype.kind == "f" else old) for test, old, new in pairs)
    )


def inherited(own: Conventions, sources: Sequence[Conventions], name: str) -> tuple[Conventions, frozenset]:
    """The conventions of an array that is made of others' stored values, and the marks that only some of them have."""
    if not sources:
        return own, frozenset()
    packings = {each.packing if each.packing != (1, 0) else None for each in sources}
    if len({*packings, own.packing} - {None} if own.packing else packings) > 1 or (
        len({each.unsigned for each in sources}) > 1 and not own.unsigned
    ):
        raise InputError(
            f"{name} is a virtual dataset whose sources differ, from it or from each other, in scale_factor, "
            "add_offset or _Unsigned, and HDF5 gives their stored values; unpack them first"
        )
    marks = own.marks | frozenset.intersection(*(each.marks for each in sources))
    doubtful = frozenset.union(*(each.marks for each in sources)) - marks
    return Conventions(own.packing or packings.pop(), own.unsigned or sources[0].unsigned, marks), doubtful


def decoded(column: Column, conventions: Conventions, name: str, doubtful: frozenset = frozenset()) -> Column:
    """The column with its packing undone and its missing entries masked. Meeting a `doubtful` mark is an error."""
    packing, unsigned, marks = conventions
    if not (packing or unsigned or marks or doubtful):
        return column
    if unsigned and column.dtype.kind not in "iu":
        raise InputError(f"{name} holds {column.dtype}, but its sources are _Unsigned; give it their type")
    native, seen_as = column.dtype.newbyteorder("="), _seen_as(column.dtype, unsigned)

    def marked(stored: NDArray, by: frozenset) -> NDArray:
        found = np.zeros(stored.shape, bool)
        for test, mark in by:
            found |= _TESTS[test](stored, mark)
        return found

    @np.errstate(all="ignore")
    def decode(piece: NDArray) -> NDArray:
        values = stored = piece.astype(native, copy=False).view(seen_as)
        mask = marked(stored, marks) if marks or doubtful else None
        if doubtful and (met := stored[marked(stored, doubtful) > mask]).size:
            raise InputError(
                f"{name} holds {met[0]}, which only some of its virtual sources mark as missing; give the "
                "virtual dataset that attribute too"
            )
        if packing:
            values = stored.astype(FLOAT64)
            values *= packing[0]
            values += packing[1]
        return values if mask is None else np.ma.MaskedArray(values, mask)

    return Converted(column, decode, FLOAT64 if packing else seen_as, masks=bool(marks))
