"""The check that all ranks were given the same problem.

A call starts as if they had been, and a digest in its first packet tells. If not, every rank gets `OutOfStepError`,
and then calls `compare_calls`, whichever function it is in. So even ranks in different functions stay in step.
"""

import contextlib
import functools
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mpiproj.errors import InputError, OutOfStepError
from mpiproj.parallel.team import Team

_Opinions = dict[str, dict[Any, int]]
"""For each fact, some of its values, each with a rank that has it."""


@functools.lru_cache(256)
def digest_of(facts: tuple[Any, ...]) -> float:
    """48 bits, which a float holds."""
    digest = hashlib.blake2b(ascii(facts).encode(), digest_size=6).digest()
    return float(int.from_bytes(digest))


@contextlib.contextmanager
def agreeing(team: Team, facts: dict[str, Any]) -> Iterator[None]:
    """Check that all ranks have the same facts, by the first collective inside this context."""
    # Only a digest travels, so that nothing is pickled unless the ranks differ.
    team.assume(digest_of(tuple(facts.values())))
    try:
        yield
    except OutOfStepError:
        compare_calls(team, facts)
        raise


def compare_calls(team: Team, facts: dict[str, Any], votes: Sequence[float] = ()) -> list[tuple[int, int]]:
    """After `OutOfStepError`: raise if the ranks' facts differ, and else give the range of each vote. Collective.

    A vote of NaN does not count. If no rank has another, its range is (0, 0).
    """
    team.assume(digest_of(tuple(facts.values())))
    try:
        maxima = team.reduce([*votes, *(-vote for vote in votes)], np.fmax.reduce)
    except OutOfStepError:
        refuse_disagreement(team, facts)
        raise
    largest, negated_least = np.nan_to_num(maxima).astype(int).reshape(2, -1).tolist()
    return [(-negated, most) for negated, most in zip(negated_least, largest, strict=True)]


def agree(team: Team, facts: dict[str, Any]) -> None:
    """Check that all ranks have the same facts. Collective."""
    with agreeing(team, facts):
        team.check()


def _merge(lower_ranks: _Opinions, higher_ranks: _Opinions) -> _Opinions:
    """Two values of a fact are enough to show that ranks differ, so no more are kept."""
    merged = {}
    for fact in lower_ranks.keys() | higher_ranks.keys():
        values = higher_ranks.get(fact, {}) | lower_ranks.get(fact, {})
        merged[fact] = dict(list(values.items())[-2:])
    return merged


def refuse_disagreement(team: Team, facts: dict[str, Any]) -> None:
    """Raise for the first fact on which ranks differ; a rank that lacks it has no opinion. Collective."""
    team.assume(0.0)
    opinions = team.combine({fact: {value: team.rank} for fact, value in facts.items()}, _merge)
    # The radius comes last, as different sets explain different radii.
    for fact in sorted(opinions, key=lambda fact: (fact == "radius", fact)):
        if len(opinions[fact]) > 1:
            by_rank = {rank: value for value, rank in opinions[fact].items()}
            views = " and ".join(f"rank {rank} has {by_rank[rank]}" for rank in sorted(by_rank))
            raise InputError(f"the ranks disagree on the {fact}: {views}")
