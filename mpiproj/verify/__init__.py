"""Holding a result file to the optimality conditions."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mpiproj.arrays.axes import batch_along
from mpiproj.arrays.columns import FLOAT64, filled, working_type
from mpiproj.errors import InputError
from mpiproj.files.inputs import Inputs, open_inputs, paths_of
from mpiproj.files.tiles import Tiles
from mpiproj.mixtures.duality import fit_conditions
from mpiproj.mixtures.fit_inputs import FitInputs, open_design
from mpiproj.parallel.ranks import team_for
from mpiproj.parallel.team import Team
from mpiproj.result import Summary
from mpiproj.sets.base import describe
from mpiproj.sets.description import Description
from mpiproj.sets.table import SETS, make_set, options_of
from mpiproj.storage.results import FITTED, DamagedResultError, ResultFile
from mpiproj.verify.optimality import Checker, Claim, Piece, check_block, first_broken


def set_of(file: ResultFile, source: str) -> Description:
    """The set that a result records."""
    name = file.attributes["set"]
    if file.attributes["method"] in ("spg", "minibatch") or name not in SETS:
        raise InputError(f"{file.path} is not the projection of a vector in a file, so it cannot be verified")
    options = {key: file.parameter(key, source) for key in options_of(name)}
    if missing := [key for key, needed in options_of(name).items() if needed and options[key] is None]:
        raise DamagedResultError(f"{file.path} is damaged: it has no {missing[0]}")
    return describe(
        make_set(name, {key: value for key, value in options.items() if value is not None}), file.nan_policy
    )


def _check_one(file: ResultFile, inputs: Inputs, team: Team, stack: contextlib.ExitStack) -> str | None:
    block, radius = inputs.one_vector(team, stack)
    taus = file.taus.load().astype(np.float64).reshape(1)
    claim = Claim(taus, np.array([radius]), np.array([file.stored]), inputs.dtype, file.blank)
    return check_block(inputs.onto, block, claim, file.dense.read, team)


def _check_many(file: ResultFile, inputs: Inputs, team: Team, stack: contextlib.ExitStack) -> str | None:
    tiles, onto = Tiles(inputs, team, stack, {"v": file.dense}), inputs.onto

    def check(number: int) -> str | None:
        box = tiles.grid.box(number)
        taus = file.taus.box(tiles.axes.across(box)).astype(np.float64).ravel()
        if tiles.is_long:
            block, radius = tiles.block(number)
            claim = Claim(taus, np.array([radius]), np.array([tiles.length]), inputs.dtype, file.blank)
            words = check_block(onto, block, claim, tiles.window("v", box).read, Team(1, team.watch.silent()))
            return words and f"in {tiles.name(box)(0)}, {words}"
        entries, _, _, radii, center = tiles.batch(number).segments
        arrays = tiles.read("v", box).transpose(tiles.axes.order), *entries, center
        piece = Piece(0, *(each if each is None else each.reshape(-1, tiles.length) for each in arrays))
        claim = Claim(taus, radii, np.count_nonzero(piece.v, axis=1), inputs.dtype, file.blank)
        found = Checker(onto, claim, lambda examine: examine(piece)).objection()
        return found and f"in {tiles.name(box)(found[0])}, {found[1]}"

    return _first_problem(tiles, check, team)


def _check_fit(file: ResultFile, problem: FitInputs, team: Team, stack: contextlib.ExitStack) -> str | None:
    (tiles, grid), design = problem.tiles(team, stack), problem.design

    def check(number: int) -> str | None:
        box = grid.box(number)
        y = filled(tiles.entries(number).transpose(tiles.axes.order), FLOAT64).reshape(-1, tiles.length)
        x = file.dense.box(box)
        fits = batch_along(
            x, working_type(x.dtype), design.onto, problem.parameters(box), tiles.axes, tiles.name(box)
        )
        found = first_broken(fit_conditions(design.matrix, y, fits.segments, design.onto))
        return found and (f"in {words}, " if (words := fits.name(found[0])) else "") + found[1]

    return _first_problem(tiles, check, team)


def _first_problem(tiles: Tiles, check: Callable[[int], str | None], team: Team) -> str | None:
    problem = None
    for number in tiles.in_step(iter(tiles.mine), 1, "verify"):
        problem = problem or (None if number is None else check(number))
    return team.combine(problem, lambda a, b: a or b)


def _problem(
    file: ResultFile, paths: list[str], onto: Description, team: Team, stack: contextlib.ExitStack
) -> str | None:
    where = paths, file.attributes["dataset"] or None, onto, file.axis, team, stack, {"call": "verify"}
    is_complex = file.values.dtype.kind == "c"
    if file.attributes["method"] == FITTED:
        if (matrix := file.parameter("matrix", paths[0])) is None:
            raise DamagedResultError(f"{file.path} is damaged: it has no matrix")
        problem = open_design(matrix, *where)
        if problem.design.shape != file.shape or is_complex:
            return f"its shape {file.shape} or type is not that of a fit, {problem.design.shape}"
        return _check_fit(file, problem, team, stack)
    inputs = open_inputs(*where)
    if inputs.d.shape != file.shape or is_complex != (inputs.dtype.kind == "c"):
        return f"its shape {file.shape} or type is not that of the input, {inputs.d.shape}"
    return (_check_many if inputs.vectors > 1 else _check_one)(file, inputs, team, stack)


def verify(source: str | Sequence[str], result: str, comm: Any = None) -> Summary:
    """Check a result against its inputs. The summary's `problem` says what is wrong, or is None. Collective."""
    summary, paths = Summary(ok=False, problem=None), paths_of(source)
    try:
        with contextlib.ExitStack() as stack, team_for(comm, watched=True).together() as team:
            file = ResultFile(result, stack)
            onto = set_of(file, paths[0])
            if file.inputs != len(paths):
                raise InputError(
                    f"{result} was made from {file.inputs} input files, not {len(paths)}; give them all"
                )
            summary |= {
                "size": file.size,
                "tau": None if math.isnan(file.tau) else file.tau,
                "set": onto.name,
            }
            summary |= {"radius": onto.radius if np.isscalar(onto.radius) else None, "ranks": team.size}
            summary["method"] = file.attributes["method"]
            summary["problem"] = _problem(file, paths, onto, team, stack)
    except DamagedResultError as error:
        summary["problem"] = str(error)
    summary["ok"] = summary["problem"] is None
    return summary
