"""Whether the files of one job mean the same by all that is not joined: shapes, coordinates and map projections."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.columns import Converted
from mpiproj.arrays.comparing import differs, first_difference, rounding_of
from mpiproj.arrays.labels import MOST_HELD, shown
from mpiproj.parallel.team import Team
from mpiproj.storage.conventions import ENCODING, as_text, units_of
from mpiproj.storage.coordinates import Coordinate, Frame
from mpiproj.storage.stored import Stored

_NAMES_OF_A_PROJECTION = (
    "crs_wkt",
    "spatial_ref",
    "esri_pe_string",
    "proj4",
    "proj4text",
    "epsg_code",
    "crs",
)
"""Attributes that each say all of a map projection, in words that differ from one writer to the next."""

_NOT_PARAMETERS = ("GeoTransform", "actual_range", *ENCODING)


def _lengths_except(shape: Shape, axis: int | None) -> list[int]:
    return [length for k, length in enumerate(shape) if k != axis]


def why_not_joinable(stored: Stored, first: Stored, axis: int | None) -> str | None:
    """Why an array's shape does not let it be joined to the first along an axis; with None, why it is another."""
    if stored.address and first.address and stored.address.dataset != first.address.dataset:
        return "it is another dataset; name one with --dataset"
    lengths_differ = _lengths_except(stored.shape, axis) != _lengths_except(first.shape, axis)
    if lengths_differ or len(stored.shape) != len(first.shape):
        return f"its shape is {stored.shape}, not {first.shape}"
    if _names_differ(stored.names, first.names, axis):
        return f"its dimensions are {stored.names}, not {first.names}"
    return None


def _names_differ(names: Sequence[str | None], others: Sequence[str | None], axis: int | None) -> bool:
    """An array that does not name its axes fits any. One that is stacked has a name for its new axis even so."""
    if not names or not others:
        return False
    after_new_axis = slice(1 if axis == 0 else 0, None)
    if any(names[after_new_axis]) and any(others[after_new_axis]):
        return names != others
    return names[0] != others[0]


def _counts_from_a_date(coordinate: Coordinate) -> bool:
    return " since " in units_of(coordinate.attributes).lower()


def _why_different(coordinate: Coordinate, model: Coordinate, tolerance: float, team: Team) -> str | None:
    """Words for how a coordinate differs from another file's in what it means."""
    if coordinate.dimensions != model.dimensions or coordinate.column.shape != model.column.shape:
        return "has another shape"
    values = coordinate.decoded()
    model_values = model.decoded()
    clock = coordinate.clock
    model_clock = model.clock
    if clock and model_clock:
        if clock.calendar != model_clock.calendar:
            return f"has the calendar {clock.calendar}, not {model_clock.calendar}"
        instants = Converted(values, clock.instants, object)
        model_instants = Converted(model_values, model_clock.instants, object)
        return "has other dates" if first_difference(instants, model_instants, team) else None
    if _counts_from_a_date(coordinate) and _counts_from_a_date(model):  # in units that no calendar defines
        if units_of(coordinate.attributes) != units_of(model.attributes):
            return f"counts {units_of(coordinate.attributes)}, not {units_of(model.attributes)}"
        tolerance = 0.0
    difference = first_difference(values, model_values, team, tolerance)
    return (
        difference
        and f"has other values: {shown(difference.value)} for {shown(difference.other)} at {difference.place}"
    )


def _attributes_that_differ(attributes: Mapping[str, Any], others: Mapping[str, Any]) -> list[str]:
    keys = []
    for key in sorted(attributes.keys() & others.keys()):
        value = np.asarray(attributes[key], object if isinstance(attributes[key], list) else None).reshape(-1)
        other = np.asarray(others[key], object if isinstance(others[key], list) else None).reshape(-1)
        if {value.dtype.kind, other.dtype.kind} <= set("iuf"):
            is_different = value.shape != other.shape or bool(differs(value, other).any())
        else:
            is_different = list(map(as_text, value)) != list(map(as_text, other))
        if is_different:
            keys.append(key)
    return keys


def _parameters_of(mapping: Coordinate) -> set[str]:
    """The attributes of a map projection that are its numbers."""
    numbers = {key for key, value in mapping.attributes.items() if not isinstance(value, str | bytes)}
    return numbers - {*_NOT_PARAMETERS, *_NAMES_OF_A_PROJECTION}


class Comparison(NamedTuple):
    """How a file differs from another."""

    refusal: str | None
    """Why the two cannot be joined."""
    differing: frozenset[str] = frozenset()
    """The coordinates that the job can do without, and that differ."""
    doubts: frozenset[str] = frozenset()
    """Words for each other difference that the user should hear of."""


class Model:
    """An open array, with which those of other files are compared. Each rank does so alone, for its own files."""

    def __init__(self, stored: Stored, axis: int | None, team: Team) -> None:
        self.stored = stored
        self.axis = axis
        self.alone = Team(watch=team.watch)
        self.frame = stored.frame()
        self.joined = self.frame.dimensions[axis] if axis is not None and self.frame.dimensions else None
        """The name of the dimension along which the files are joined."""
        self.fixed = {
            name: coordinate.loaded() if coordinate.column.size <= MOST_HELD else coordinate
            for name, coordinate in self.frame.coordinates.items()
            if self.joined not in coordinate.dimensions and name not in self.frame.grid_mappings
        }
        """The coordinates that every file should have alike."""
        self.tolerances = {}
        for dimension in set(self.frame.dimensions) & self.fixed.keys():
            for name in {dimension, *self.fixed[dimension].bounds} & self.fixed.keys():
                self.tolerances[name] = rounding_of(self.fixed[name].decoded(), self.alone)

    def compare(self, stored: Stored, frame: Frame) -> Comparison:
        """Compare an array that has this frame. A coordinate that either lacks is no difference."""
        differing = set()
        doubts = set()
        for name, model in self.fixed.items():
            coordinate = frame.coordinates.get(name)
            if coordinate is None:
                continue
            why = _why_different(coordinate, model, self.tolerances.get(name, 0.0), self.alone)
            if why and name in self.frame.dimensions:
                return Comparison(refusal=f"its coordinate {name} {why}")
            if why:
                differing.add(name)
            elif not (coordinate.clock and model.clock):
                doubts |= _other_units(
                    coordinate.attributes, model.attributes, f"the inputs' coordinate {name}"
                )
        dataset = (stored.address and stored.address.dataset) or "data"
        doubts |= _other_units(frame.attributes, self.frame.attributes, f"the inputs' {dataset}")
        refusal, of_mappings = self._compare_mappings(frame)
        return Comparison(refusal, frozenset(differing), frozenset(doubts | of_mappings))

    def _compare_mappings(self, frame: Frame) -> tuple[str | None, set[str]]:
        """The same x and y are other places in another map projection. Returns a refusal or None, and doubts."""
        doubts: set[str] = set()
        shared = [(name, name) for name in frame.grid_mappings if name in self.frame.grid_mappings]
        # Writers choose their own names for the variable.
        for name, model_name in shared or zip(frame.grid_mappings, self.frame.grid_mappings, strict=False):
            mapping = frame.coordinates[name]
            model = self.frame.coordinates[model_name]
            parameters = _parameters_of(mapping) & _parameters_of(model)
            for key in _attributes_that_differ(mapping.attributes, model.attributes):
                is_a_name = key in _NAMES_OF_A_PROJECTION
                if key in parameters or key == "grid_mapping_name" or (is_a_name and not parameters):
                    return f"its grid mapping {name} has another {key}", doubts
                if is_a_name or key == "GeoTransform":
                    doubts.add(
                        f"the inputs' grid mapping {name} differs in {key}, and a result has the first's"
                    )
        return None, doubts


def _other_units(attributes: Mapping[str, Any], model: Mapping[str, Any], owner: str) -> set[str]:
    units = units_of(attributes)
    model_units = units_of(model)
    if not units or not model_units or units == model_units:
        return set()
    return {f"{owner} has the units {model_units!r} and also {units!r}; the numbers are taken as they are"}
