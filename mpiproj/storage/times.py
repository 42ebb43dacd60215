"""Coordinates that count time, as exact whole numbers of nanoseconds. cftime knows the units and the calendars."""

import datetime
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.storage.conventions import text_attribute, units_of

UNITS = {
    "days": 86_400 * 10**9,
    "hours": 3_600 * 10**9,
    "minutes": 60 * 10**9,
    "seconds": 10**9,
    "milliseconds": 10**6,
    "microseconds": 10**3,
    "nanoseconds": 1,
}
"""The units that a result counts in, longest first, with their nanoseconds."""

NOT_A_TIME = np.iinfo(np.int64).min
"""What NumPy and xarray store for a missing time."""

ORIGIN = "1970-01-01"

_GREGORIAN = ("standard", "proleptic_gregorian")
"""These differ only in what they call the days before October 1582."""

_DURATIONS = "durations"
"""Stands for the calendar of a coordinate that counts lengths of time, and has no epoch."""

_FURTHEST = 2.0**62 * 1e3
"""Nanoseconds from the origin: some 146,000 years. What lies further is a fill value that nobody has declared."""

_EPOCH = re.compile(
    r"""(?P<date>[+-]?\d+-\d\d?-\d\d?)
    (?:[ T](?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?)(?:\.(?P<fraction>\d*))?)?)?)?
    \s?(?:Z|UTC|GMT|(?P<sign>[+ -])(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)?""",
    re.VERBOSE | re.IGNORECASE,
)
"""cftime silently skips the parts of an epoch that it does not know, such as an hour without minutes."""


class Clock(NamedTuple):
    """What "days since 2000-01-01" says, in a calendar. An *instant* counts nanoseconds from `ORIGIN`."""

    step: int
    """Nanoseconds."""
    epoch: int
    """The instant that 0 stands for."""
    since: str
    """The epoch in words, or nothing for durations."""
    calendar: str
    """Instants can be compared only if this is the same."""

    def instants(self, counts: NDArray) -> NDArray:
        """What decoded counts stand for, as integers of a type that holds them. Missing ones are masked."""
        values = np.asarray(counts).reshape(-1)
        distances = np.abs(values.astype(np.float64)) * self.step
        is_missing = (
            np.ma.getmaskarray(counts).reshape(-1) | (values == NOT_A_TIME) | ~(distances < _FURTHEST)
        )
        values = np.where(is_missing, 0, values)
        # Nanoseconds fill 64 bits in 292 years, and beyond that Python's own integers have to do.
        reach = distances.max(initial=0, where=~is_missing) + abs(self.epoch) + self.step
        exact_type = np.int64 if reach < 2.0**62 else object

        instants = self.epoch + values.astype(np.int64).astype(exact_type) * self.step
        if values.dtype.kind == "f":
            instants = instants + self._fractions(values.astype(np.float64)).astype(exact_type)
        return np.ma.MaskedArray(instants, is_missing).reshape(counts.shape)

    def _fractions(self, counts: NDArray) -> NDArray:
        """The nanoseconds after the point. No float is a 24th of a day, so digits that it cannot hold are dropped."""
        may_be_finer = self.step <= UNITS["seconds"] and self.calendar in ("gregorian", _DURATIONS)
        doubt = np.maximum(4 * np.spacing(np.abs(counts)) * self.step, 1 if may_be_finer else 1000)
        resolution = 10.0 ** np.ceil(np.log10(doubt))
        nanoseconds = (counts - np.trunc(counts)) * self.step
        return (np.round(nanoseconds / resolution) * resolution).astype(np.int64)

    @property
    def label_type(self) -> np.dtype:
        """NumPy's dates where it has the calendar, and else cftime's, as xarray would give them."""
        if self.calendar not in ("gregorian", _DURATIONS):
            return np.dtype(object)
        needs_nanoseconds = math.gcd(self.step, self.epoch) % 1000 and abs(self.epoch) < 2**63
        kind = "m8" if self.calendar == _DURATIONS else "M8"
        return np.dtype(f"{kind}[ns]" if needs_nanoseconds else f"{kind}[us]")

    def labels(self, counts: NDArray) -> NDArray:
        """The dates that decoded counts stand for."""
        instants = self.instants(counts)
        dtype = self.label_type
        is_fine = dtype.kind != "O" and np.datetime_data(dtype)[0] == "ns"
        ticks = np.asarray(instants) if is_fine else (np.asarray(instants) + 500) // 1000
        is_missing = np.ma.getmaskarray(instants) | (np.abs(ticks) >= 2**63)
        if dtype.kind != "O":
            return np.where(is_missing, NOT_A_TIME, ticks).astype(np.int64).view(dtype)
        import cftime

        ticks = np.where(is_missing, 0, ticks).astype(np.int64)
        dates = np.array(cftime.num2date(ticks, f"microseconds since {ORIGIN}", self.calendar), object)
        dates[is_missing] = None
        return dates


def _nanoseconds(duration: datetime.timedelta) -> int:
    return duration // datetime.timedelta(microseconds=1) * 1000


def _spelled_out(epoch: re.Match) -> str:
    """An epoch in the one form that all readers take alike."""
    words = epoch["date"]
    if epoch["hour"] or epoch["sign"]:
        words += " " + ":".join((epoch[part] or "").zfill(2) for part in ("hour", "minute", "second"))
    if epoch["fraction"]:
        words += f".{epoch['fraction']}"
    if epoch["sign"]:
        sign = epoch["sign"].strip() or "+"
        words += f"{sign}{epoch['zone_hours'].zfill(2)}:{epoch['zone_minutes'] or '00'}"
    return words


def clock_of(attributes: Mapping[str, Any]) -> Clock | None:
    """How a variable with these attributes counts time, or None if it does not."""
    units = units_of(attributes)
    if units in UNITS and text_attribute(attributes, "dtype").startswith("timedelta64"):  # xarray's mark
        return Clock(UNITS[units], epoch=0, since="", calendar=_DURATIONS)
    words = units.split(maxsplit=2)
    parts = _EPOCH.fullmatch(words[2]) if len(words) == 3 and words[1].lower() == "since" else None
    if parts is None:
        return None
    import cftime

    unit = words[0]
    calendar = text_attribute(attributes, "calendar").lower() or "standard"
    since = _spelled_out(parts)
    is_nanoseconds = unit.lower() in ("nanoseconds", "nanosecond", "ns")
    try:
        start, after_one = cftime.num2date(
            [0, 1], f"{'microseconds' if is_nanoseconds else unit} since {since}", calendar
        )
        origin = cftime.num2date(0, f"days since {ORIGIN}", calendar)
    except (ValueError, OverflowError):
        return None
    fraction = int((parts["fraction"] or "").ljust(9, "0")[:9])
    epoch = _nanoseconds(start.replace(microsecond=0) - origin) + fraction  # cftime stops at microseconds
    step = 1 if is_nanoseconds else _nanoseconds(after_one - start)
    return Clock(step, epoch, since, "gregorian" if start.calendar in _GREGORIAN else start.calendar)
