"""Which trips follow each other on one bus, today or after the trips have been matched to buses anew."""

import dataclasses
import itertools
from collections.abc import Collection
from typing import NamedTuple, Self

import numpy as np

from transitjax.retiming.rules import Rules
from transitjax.retiming.times import Times
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.timetable_checks import listed_blocks
from transitjax.study.appraise.frequency import families
from transitjax.study.vehicles import Pool, pools, with_blocks, with_todays_layovers


class Blocks(NamedTuple):
    """By trip, counted line after line."""

    names: np.ndarray
    empty_s: np.ndarray
    """The empty run before it."""
    following: np.ndarray
    """The next trip of its bus, or -1."""
    least_s: np.ndarray
    """The least layover after it, whatever the scheduler asks for."""
    rebuilt: np.ndarray

    @classmethod
    def of(cls, scenario: Scenario, times: Times) -> Self:
        """A layover that is shorter than its line's `min_layover_s` may stay so."""
        trips, first = [trip for line in scenario.lines for trip in line.trips or [None]], times.first
        following, least = np.full(len(trips), -1), np.zeros(len(trips))
        for (i, j), (k, m) in (
            pair for block in listed_blocks(scenario).values() for pair in itertools.pairwise(block)
        ):
            following[first[i] + j], least[first[i] + j] = first[k] + m, scenario.lines[k].min_layover_s
        blocks = cls(
            names=np.array([trip and trip.block for trip in trips], object),
            empty_s=np.array([trip.deadhead_s if trip else 0 for trip in trips], float),
            following=following,
            least_s=least,
            rebuilt=np.zeros(len(trips), bool),
        )
        return blocks._replace(least_s=np.fmin(least, blocks.layovers(times)))

    def layovers(self, times: Times) -> np.ndarray:
        """After each trip, as published and without the empty run. It is NaN after a bus's last."""
        starts, following = np.concatenate(times.starts), self.following
        return np.where(following >= 0, starts[following] - self.empty_s[following] - starts - times.durations, np.nan)


def asked_layovers(rules: Rules, times: Times) -> np.ndarray:
    return np.maximum(rules.layover_s or 0, (rules.layover_pct or 0) / 100 * times.durations)


class Fleet:
    """The buses of the lines that may move. No new block takes one of the names that are `taken`."""

    def __init__(self, scenario: Scenario, today: Times, rules: Rules, taken: Collection[str] = ()) -> None:
        self._scenario, self._rules, self._taken, self.today = scenario, rules, taken, Blocks.of(scenario, today)
        free, trips = rules.free_lines(scenario), today.trips(scenario)
        self._pools = [
            with_todays_layovers(scenario, pool, trips) if pool.has_blocks and not rules.has_layover else pool
            for pool in pools(scenario)
            if (pool.has_blocks or rules.more_buses)
            and all(scenario.lines[i].trips for i in pool.lines)
            and any(free[i] for i in pool.lines)
        ]

    def __bool__(self) -> bool:
        return bool(self._pools)

    def _buses(self, pool: Pool, times: Times, following: np.ndarray) -> int:
        trips = times.trips(self._scenario)
        own = np.flatnonzero(np.isin(trips.line, pool.lines))
        within = np.where(following[own] >= 0, np.searchsorted(own, following[own]), -1)
        return pool.need(trips.on(pool.lines), within).buses

    def buses(self, times: Times, blocks: Blocks) -> int:
        return sum(self._buses(pool, times, blocks.following) for pool in self._pools)

    def matched(self, times: Times, *, eased_s: float | None = None) -> Blocks:
        """On as few buses as will do. Today's blocks stay if they are as good.

        With `eased_s`, they are as if every trip ended so much sooner, and each direction left at the best moment.
        """
        blocks, trips = Blocks(*map(np.copy, self.today)), times.trips(self._scenario)
        asked = asked_layovers(self._rules, times)
        too_short = self.today.layovers(times) + (eased_s or 0) < np.maximum(asked, self.today.least_s)
        for pool in self._pools:
            own = np.flatnonzero(np.isin(trips.line, pool.lines))
            # Matching forgives a second, which a rule does not.
            if self._rules.has_layover:
                least = max(self._scenario.lines[i].min_layover_s for i in pool.lines)
                waits, matcher = np.maximum(asked, least), dataclasses.replace(pool, layover_s=0 * pool.layover_s)
            else:
                waits, matcher = np.zeros(len(asked)), pool.eased(-1)
            busy = trips._replace(end=np.maximum(trips.end + waits - (eased_s or 0), trips.start + 1)).on(pool.lines)
            if eased_s is not None:
                busy = matcher.best_shifts(busy, [list(each) for each in families(self._scenario, pool.lines)[1:]])[0]
            following = matcher.matched(busy)
            new = blocks.following.copy()
            new[own] = np.where(following >= 0, own[following], -1)
            saves = self._buses(pool, times, new) < self._buses(pool, times, self.today.following)
            if pool.has_blocks and not saves and not too_short[own].any():
                continue
            lines = with_blocks(self._scenario.lines, matcher, busy, names_from=self._scenario)
            listed = [trip for i in pool.lines for trip in lines[i].trips]
            blocks.names[own] = [self._unused(str(trip.block)) for trip in listed]
            blocks.empty_s[own] = [trip.deadhead_s for trip in listed]
            blocks.following[own], blocks.rebuilt[own] = new[own], True
            blocks.least_s[own] = pool.layover_s[trips.line[own], trips.line[new[own]]]
        return blocks

    def _unused(self, name: str) -> str:
        while name in self._taken:
            name += "-new"
        return name
