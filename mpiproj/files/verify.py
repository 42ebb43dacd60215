"""A check of a result file against the optimality conditions. It uses NumPy and none of the methods' code.

v is the projection if it is feasible and one tau explains all of ``d - v``. An entry over its lower bound
caps tau at ``(d - v) / w``, and one under its upper bound floors it there; so the check is that the highest
floor is not over the lowest cap. Both are taken relative to the recorded tau, which keeps their digits.
"""

import contextlib
import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.files.inputs import open_inputs
from mpiproj.parallel.ranks import team_for
from mpiproj.parallel.team import Team
from mpiproj.result import Summary
from mpiproj.sets import Description, describe
from mpiproj.sets.parity import Reflection
from mpiproj.sets.table import SETS, make_set, options_of
from mpiproj.storage.results import DamagedResultError, ResultFile
from mpiproj.vectors.blocks import Block, Chunk

_EPS = 2.0**-52
_NOWHERE = 2**63


class _Findings(NamedTuple):
    """The first entry that is wrong by itself; the floor and the negated cap, with their entries; some sums."""

    wrong: int = _NOWHERE
    floor: tuple[float, int] = (-math.inf, -1)
    cap: tuple[float, int] = (-math.inf, -1)
    sums: Any = 0.0

    def merge(self, other: "_Findings") -> "_Findings":
        floor, cap = max(self.floor, other.floor), max(self.cap, other.cap)
        return _Findings(min(self.wrong, other.wrong), floor, cap, self.sums + other.sums)


def _halves(x: NDArray) -> tuple[NDArray, NDArray]:
    head = (x.view(np.int64) & -(1 << 27)).view(np.float64)
    return head, x - head


def _less(d: NDArray, tau: float, w: NDArray) -> NDArray:
    """``d - tau * w`` without the product's rounding, which would swamp v when d is large."""
    (a, b), (c, e) = _halves(np.array([tau])), _halves(w)
    product = tau * w
    error = (((a * c - product) + a * e) + b * c) + b * e
    return (d - product) - np.where(np.isfinite(product), error, 0)


def _first(wrong: NDArray, start: int) -> int:
    return start + int(wrong.argmax()) if wrong.any() else _NOWHERE


class Claim(Protocol):
    """A result to be checked."""

    tau: float
    stored: int

    def entries(self, start: int, stop: int) -> tuple[NDArray, NDArray]: ...


class Checker:
    """Holds a result to the conditions for a block."""

    def __init__(self, claim: Claim, block: Block, radius: float, team: Team) -> None:
        self.claim, self.block, self.radius, self.team = claim, block, radius, team
        self.limits = np.finfo(block.dtype)
        self.binding_sum = radius
        self.rtol = 1e-6 if self.limits.bits == 32 else 1e-13

    def _sweep(self, examine: Any) -> _Findings:
        @np.errstate(all="ignore")
        def work(start: int, stop: int, thread: int) -> _Findings:
            chunk, first = self.block.read(start, stop), self.block.offset + start
            indices, values = self.claim.entries(first, first + stop - start)
            v = np.zeros(stop - start, np.result_type(values, chunk.d))
            v[indices - first] = values
            return examine(chunk, v, first)

        findings = _Findings()
        for part in self.block.buffered().sweep(self.team, work, "verify"):
            findings = findings.merge(part)
        return self.team.combine(findings, _Findings.merge)

    def _examine(self, chunk: Chunk, v: NDArray, start: int, slack: NDArray | float = 0.0) -> _Findings:
        places = np.arange(v.size)
        if chunk.lower is None and np.ndim(slack) == 0:  # a zero whose d is well under the threshold is right
            safe = np.float64(self.claim.tau - 1e-9 * abs(self.claim.tau))
            clearly_zero = chunk.d < safe if chunk.w is None else (chunk.d < safe * chunk.w) & (chunk.w > 0)
            clearly_zero[0] = False
            places = np.flatnonzero(~clearly_zero | (v != 0))
            chunk, v = chunk.pick(places), v[places]
        d, v = chunk.d.astype(np.float64), v.astype(np.float64)
        w = np.ones(d.size) if chunk.w is None else chunk.w
        lower, upper = (
            (0.0, np.inf) if chunk.lower is None or chunk.upper is None else (chunk.lower, chunk.upper)
        )
        slack = slack + self.rtol * np.abs(v) + float(self.limits.tiny)
        wrong = ~((v >= lower - slack) & (v <= upper + slack) & np.isfinite(v) & (d < np.inf) & (w >= 0))
        wrong |= (w == 0) & (np.abs(v - np.clip(d, lower, upper)) > slack)
        wrong |= (d == -np.inf) & (v != 0)
        x, live = _less(d, self.claim.tau, w), (w > 0) & (d > -np.inf)
        noise = slack + self.rtol * self.binding_sum / max(self.claim.stored, 1) / w
        noise += 4 * _EPS * np.minimum(np.abs(x), 1e308) + 2.0**-100 * np.abs(d)
        floors = np.where(live & (v < upper - slack), (x - v - noise) / w, -np.inf)
        caps = np.where(live & (v > lower + slack), (v - x - noise) / w, -np.inf)
        first = start + int(places[wrong.argmax()]) if wrong.any() else _NOWHERE
        floor, cap = ((float(each.max()), start + int(places[each.argmax()])) for each in (floors, caps))
        return _Findings(first, floor, cap, np.array([(w * v).sum(), (w * np.abs(v)).sum(), w.sum()]))

    def _examine_magnitudes(self, chunk: Chunk, v: NDArray, start: int) -> _Findings:
        moduli, shrunk = np.abs(chunk.d), np.abs(v)
        turned = np.abs(v / shrunk - chunk.d / moduli) > 8 * self.limits.eps
        findings = self._examine(chunk._replace(d=moduli), shrunk, start)
        return findings._replace(
            wrong=min(findings.wrong, _first(turned & (shrunk > self.limits.tiny), start))
        )

    def _judge(self, findings: _Findings, at_most: bool = False, slack: float = 0.0) -> str | None:
        total, size, weight = findings.sums[:3]
        floor, cap, tau = findings.floor[0], -findings.cap[0], self.claim.tau
        if findings.wrong != _NOWHERE:
            return f"the entry at index {findings.wrong} is not one that this input and set allow"
        miss = total - self.radius if at_most else abs(total - self.radius)
        if not miss <= slack + self.rtol * max(size, self.radius) + weight * float(self.limits.tiny):
            return f"the weighted sum is {total:.16g}, not the radius {self.radius:.16g}"
        if not floor <= cap:
            return (
                f"no one threshold explains the entries at indices {findings.floor[1]} and {findings.cap[1]}"
            )
        if not (floor <= 2 * math.ulp(tau) and cap >= -2 * math.ulp(tau)):
            return f"the recorded tau, {tau:.16g}, is not the threshold of these entries"
        return None

    def objection(self, onto: Description) -> str | None:
        """Why the result is not the projection onto this set, or None. Collective."""
        if isinstance(onto.steps, Reflection):
            return self._parity(onto.steps.base)
        if onto.at_most and self.claim.tau == 0:
            self.binding_sum = 0.0  # the radius says nothing of the result's size
        findings = self._sweep(self._examine_magnitudes if onto.magnitudes else self._examine)
        if onto.at_most and self.claim.tau < 0:
            return "tau is negative"
        return self._judge(findings, at_most=onto.at_most and self.claim.tau == 0)

    def _parity(self, base: float) -> str | None:
        """Either v is d clipped and that lies in the polytope, or v lies on the facet that the clipped d violates."""
        eps, tau = float(self.limits.eps), self.claim.tau

        def survey(chunk: Chunk, v: NDArray, start: int) -> _Findings:
            d = chunk.d.astype(np.float64)
            depth = np.minimum(d - base, base + 1 - d)
            wrong = ~(np.abs(v - np.clip(d, base, base + 1)) <= eps)
            sums = np.array([(d >= base + 0.5).sum(), np.maximum(depth, 0).sum(), np.abs(v).sum()])
            return _Findings(
                _first(wrong, start), (float(depth.max()), start + int(depth.argmax())), sums=sums
            )

        cube = self._sweep(survey)
        (ones, depths, size), (deepest, place) = cube.sums, cube.floor
        flip = -1 if ones % 2 else place
        depths += 0 if ones % 2 else min(1 - deepest, 1) - max(deepest, 0)
        if tau == 0:
            if cube.wrong != _NOWHERE:
                return f"the entry at index {cube.wrong} is not d clipped to the cube"
            return None if depths >= 1 - self.rtol else "d clipped to the cube lies outside the polytope"

        def facet(chunk: Chunk, v: NDArray, start: int) -> _Findings:
            d = chunk.d.astype(np.float64)
            top = (d >= base + 0.5) ^ (np.arange(start, start + d.size) == flip)
            y, u = (np.where(top, base + 1 - x, x - base) for x in (d, v.astype(np.float64)))
            return self._examine(
                Chunk(y), u, start, eps + np.where(np.isfinite(y) & (y < -(2.0**51)), -_EPS * y, 0)
            )

        return "tau is positive" if tau > self.rtol else self._judge(self._sweep(facet), slack=eps * size)


def verify(source: str, result: str, comm: Any = None) -> Summary:
    """Check a result against its input. The summary's `problem` says what is wrong, or is None. Collective."""
    summary = Summary(ok=False, problem=None)
    try:
        with contextlib.ExitStack() as stack, team_for(comm, watched=True).together() as team:
            file = ResultFile(result, stack)
            name, facts = file.attributes["set"], {"call": "verify"}
            if file.attributes["method"] in ("spg", "minibatch") or name not in SETS:
                raise InputError(
                    f"{result} is not the projection of a vector in a file, so it cannot be verified"
                )
            options = {key: file.parameter(key, source) for key in options_of(name)}
            if missing := [
                key for key, needed in options_of(name).items() if needed and options[key] is None
            ]:
                raise DamagedResultError(f"{result} is damaged: it has no {missing[0]}")
            onto = describe(
                make_set(name, {key: value for key, value in options.items() if value is not None})
            )
            inputs = open_inputs(source, file.attributes["dataset"] or None, onto, team, stack, facts)
            summary |= {
                "size": file.size,
                "tau": file.tau,
                "set": name,
                "radius": inputs.parameters.radius,
                "ranks": team.size,
            }
            checker = Checker(file, inputs.block(team, stack), inputs.parameters.radius, team)
            if inputs.d.shape != file.shape or (file.values.dtype.kind == "c") != (
                inputs.d.dtype.kind == "c"
            ):
                summary["problem"] = (
                    f"its shape {file.shape} or type is not that of the input, {inputs.d.shape}"
                )
            else:
                summary["problem"] = checker.objection(onto)
    except DamagedResultError as error:
        summary["problem"] = str(error)
    summary["ok"] = summary["problem"] is None
    return summary
