"""Holding a result file to the optimality conditions.

It shares no solver with the jobs, and cuts the parameters of each tile and range by code of its own. It does open,
pair, reorder and tile the inputs as the jobs do, so it cannot see a mistake in how a file or its labels are read.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, BlockColumns
from mpiproj.arrays.columns import FLOAT64, Column, filled, working_type
from mpiproj.errors import InputError
from mpiproj.files.inputs import Inputs, open_inputs, paths_of, share_as_one_vector
from mpiproj.files.tiles import Tiles, open_tiles
from mpiproj.mixtures.conditions import FitChecker, FitClaim
from mpiproj.mixtures.duality import sets_as_matrices
from mpiproj.mixtures.fit_inputs import FitInputs, open_fit, open_fit_tiles
from mpiproj.mixtures.terms import GivenTerms
from mpiproj.parallel.ranks import team_for
from mpiproj.parallel.team import Team
from mpiproj.result import Summary
from mpiproj.sets import SETS, make_set, options_of
from mpiproj.sets.base import describe
from mpiproj.sets.description import Description
from mpiproj.sets.metric import with_metric
from mpiproj.storage.input_files import InputFiles
from mpiproj.storage.results import FITTED, RULES, DamagedResultError, ResultFile
from mpiproj.verify.optimality import Claim, check_held, check_streamed, first_broken
from mpiproj.verify.slicing import as_rows, make_piece, parameters_in_tile, radii_in, read_range

_Objection = tuple[int, str] | None
"""The first vector of a tile that is wrong, and why."""


def verify(source: str | Sequence[str], result: str, comm: Any = None) -> Summary:
    """Check a result against its inputs. The summary's `problem` says what is wrong, or is None. Collective."""
    summary = Summary(ok=False, problem=None)
    paths = paths_of(source)
    try:
        with contextlib.ExitStack() as stack, team_for(comm, watched=True).together() as team:
            file = ResultFile(result, stack)
            onto = _recorded_set(file, paths[0])
            if file.input_count != len(paths):
                raise InputError(
                    f"{result} was made from {file.input_count} input files, not {len(paths)}; give them all"
                )
            summary.update(
                size=file.size,
                tau=None if math.isnan(file.tau) else file.tau,
                set=onto.name,
                radius=onto.radius if np.isscalar(onto.radius) and onto.has_given_radius else None,
                ranks=team.size,
                method=file.attributes["method"],
            )
            check = _check_fit if file.attributes["method"] == FITTED else _check_projection
            dataset = file.attributes["dataset"] or None
            files = InputFiles(paths, dataset, file.new_axis, of_older_result=RULES not in file.attributes)
            summary["problem"] = check(file, files, onto, team, stack)
    except DamagedResultError as error:
        summary["problem"] = str(error)
    summary["ok"] = summary["problem"] is None
    return summary


def _recorded_set(file: ResultFile, source: str) -> Description:
    name = file.attributes["set"]
    if file.attributes["method"] in ("spg", "minibatch") or name not in SETS:
        raise InputError(f"{file.path} is not the projection of a vector in a file, so it cannot be verified")
    options = {}
    for option, is_needed in options_of(name).items():
        value = file.parameter(option, source)
        if value is not None:
            options[option] = value
        elif is_needed:
            raise DamagedResultError(f"{file.path} is damaged: it has no {option}")
    return describe(with_metric(make_set(name, options), file.parameter("metric", source)), file.nan_policy)


def _check_projection(
    file: ResultFile, source: InputFiles, onto: Description, team: Team, stack: contextlib.ExitStack
) -> str | None:
    """Collective."""
    inputs = open_inputs(source, onto, file.axis, team, stack, {"call": "verify"})
    is_complex = file.values.dtype.kind == "c"
    if inputs.d.shape != file.shape or is_complex != (inputs.dtype.kind == "c"):
        return f"its shape {file.shape} or type is not that of the input, {inputs.d.shape}"
    if inputs.vectors == 1:
        return _check_one_vector(file, inputs, team, stack)
    tiles = open_tiles(inputs, team, stack, others={"v": file.dense}, may_share=True)
    return _first_objection(tiles, functools.partial(_check_tile, file, inputs, tiles))


def _check_one_vector(
    file: ResultFile, inputs: Inputs, team: Team, stack: contextlib.ExitStack
) -> str | None:
    """Collective."""
    d, parameters, extent = share_as_one_vector(inputs, team, stack)
    taus = file.taus.load().astype(np.float64).reshape(1)
    claim = Claim(taus, np.ravel(parameters.radius), np.array([file.value_count]), inputs.dtype, file.blank)
    columns = {"v": file.dense, "d": d, **parameters.arrays}
    read = functools.partial(read_range, columns, parameters, inputs.dtype)
    block = Block(BlockColumns(d), extent=extent)
    return check_streamed(inputs.onto, claim, block, read, team)


def _check_tile(file: ResultFile, inputs: Inputs, tiles: Tiles, number: int) -> _Objection:
    axes = tiles.axes
    parameters = inputs.parameters
    box = tiles.grid.box(number)
    taus = file.taus.box(axes.across(box)).astype(np.float64).ravel()
    radii = radii_in(box, file.shape, axes, parameters.radius)
    if tiles.is_long:
        claim = Claim(taus, radii, np.array([tiles.length]), inputs.dtype, file.blank)
        columns = {name: tiles.window(name, box) for name in tiles.columns}
        read = functools.partial(read_range, columns, parameters, inputs.dtype)
        block = Block(BlockColumns(columns["d"]), extent=tiles.extent_of(tiles.team.rank))
        with tiles.team_of(number) as team:
            words = check_streamed(inputs.onto, claim, block, read, team)
        return None if words is None else (0, words)

    per_entry = parameters_in_tile(parameters, axes, tiles.length, lambda name: tiles.read(name, box))
    d = as_rows(tiles.read("d", box), axes)
    v = as_rows(tiles.read("v", box), axes)
    piece = make_piece(0, v, d, inputs.dtype, parameters.masked_as, per_entry)
    del d  # the piece may hold a copy, and the check needs room for many more
    claim = Claim(taus, radii, np.count_nonzero(v, axis=1), inputs.dtype, file.blank)
    return check_held(inputs.onto, claim, piece)


def _check_fit(
    file: ResultFile, source: InputFiles, onto: Description, team: Team, stack: contextlib.ExitStack
) -> str | None:
    """Collective."""
    matrix = file.parameter("matrix", source.paths[0])
    if matrix is None:
        raise DamagedResultError(f"{file.path} is damaged: it has no matrix")
    terms = GivenTerms(
        sample_weight=file.parameter("sample_weight", source.paths[0]),
        ridge=file.number("ridge", least=0) if "ridge" in file.attributes else 0.0,
        intercept=bool(file.parameter("fits_intercept", source.paths[0])),
    )
    measures = {name: column for name in ("intercept", "rmse") if (column := file.measure(name)) is not None}
    if terms.intercept != ("intercept" in measures):
        raise DamagedResultError(
            f"{file.path} is damaged: it must have an intercept just if it has fitted one"
        )
    fit = open_fit(matrix, terms, source, onto, file.axis, team, stack, {"call": "verify"})
    if fit.design.shape != file.shape or file.values.dtype.kind == "c":
        return f"its shape {file.shape} or type is not that of a fit, {fit.design.shape}"
    tiles = open_fit_tiles(fit, team, stack)
    checker = FitChecker(fit.design.matrix, fit.design.onto, fit.design.terms.ridge, terms.intercept)
    return _first_objection(tiles, functools.partial(_check_fitted_tile, file, measures, fit, checker, tiles))


def _check_fitted_tile(
    file: ResultFile,
    measures: dict[str, Column],
    fit: FitInputs,
    checker: FitChecker,
    tiles: Tiles,
    number: int,
) -> _Objection:
    axes = tiles.axes
    design = fit.design
    column_count = design.matrix.shape[1]
    box_of_y = tiles.grid.box(number)
    box = axes.with_along(box_of_y, (slice(0, column_count),))

    def read_tile(name: str) -> NDArray:
        array = getattr(design.parameters, name)
        return array.box(box) if isinstance(array, Column) else array[box]

    y = filled(as_rows(tiles.read("d", box_of_y), axes), FLOAT64)
    weights = design.terms.shared_weights
    if "sample_weight" in tiles.columns:
        weights = filled(as_rows(tiles.read("sample_weight", box_of_y), axes), FLOAT64)
    x = filled(as_rows(file.dense.box(box), axes), working_type(file.values.dtype))
    claimed = {
        name: filled(column.box(axes.across(box)), FLOAT64).ravel() for name, column in measures.items()
    }
    radii = radii_in(box, design.shape, axes, design.parameters.radius)
    w, lower, upper, center, _ = parameters_in_tile(design.parameters, axes, column_count, read_tile)
    sets = sets_as_matrices(design.onto, x.shape, radii, w, lower, upper, center)
    return first_broken(checker.conditions(y, weights, sets, FitClaim(x, **claimed)))


def _first_objection(tiles: Tiles, check_tile: Callable[[int], _Objection]) -> str | None:
    """Words for the first vector that is wrong, of any rank's tiles. Collective."""
    problem = None
    for number in tiles.in_step(tiles.own, "verify"):
        if number is None or problem is not None:  # this rank only keeps step with the others
            continue
        objection = check_tile(number)
        if objection is not None:
            row, words = objection
            vector = tiles.namer(tiles.grid.box(number))(row)
            problem = f"in {vector}, {words}" if vector else words
    return tiles.team.first_found(problem)
