"""How many buses a timetable needs, and which trips each of them runs."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from transitjax.errors import InputError
from transitjax.scenario.arrays.build import Builder
from transitjax.scenario.arrays.published import LONGEST_LAYOVER_S
from transitjax.scenario.arrays.trips import Window, listed_trips, plan_trips
from transitjax.scenario.earth import KM_PER_DEGREE
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line, Stop, Trip
from transitjax.scenario.schema.timetable_checks import listed_blocks

MAX_TRIPS = 6000
"""Among lines that share their buses. Every pair of them is a possible link."""
EMPTY_KMH, DETOUR = 25, 1.3
"""An empty bus drives this fast, and this many times the straight line."""
EMPTY_SHARE = 0.7
"""Without positions, it takes this share of the running time of a line between the two terminals."""
# Terminals that are nearer than this many kilometres are one place.
_SAME_PLACE_KM = 0.3
_FAR_APART_KM = 1.0
# Seconds. Departures are kept to the second, so a layover may fall short by that much.
_ROUNDING = 1.0
_SHIFTS_TRIED, _MOST_TRIPS_SHIFTED = 24, 600
_MOST_ADDED_LAYOVER_S, _LAYOVER_STEP_S = 600.0, 10


class Trips(NamedTuple):
    """Some trips as published. Times are in seconds after the scenario's start."""

    line: np.ndarray
    listed: np.ndarray
    """The place in the line's `trips`, or -1."""
    start: np.ndarray
    end: np.ndarray

    @classmethod
    def of(cls, scenario: Scenario, blocked: Iterable[int] = ()) -> Self:
        """All that are listed for the `blocked` lines. For the others, enough to fill the window with buses at work."""
        builder, window, blocked, parts = Builder(scenario), Window.of(scenario), set(blocked), []
        margin = LONGEST_LAYOVER_S + 2 * max(_running_s(line) for line in scenario.lines)
        around = plan_trips(scenario, Window(-margin, window.closes + margin))
        for i, (line, starts) in enumerate(zip(scenario.lines, around, strict=True)):
            starts = np.sort([trip.departure - scenario.start for trip in line.trips]) if i in blocked else starts
            listed = [-1 if place is None else place for place in listed_trips(scenario, line, starts)]
            ends = starts + builder.publisher.times(i, starts).arrival[:, -1]
            parts.append((np.full(len(starts), i), np.array(listed, int), starts, ends))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def on(self, lines: Sequence[int]) -> Self:
        return type(self)(*(field[np.isin(self.line, lines)] for field in self))

    def shifted(self, lines: Sequence[int], seconds: float) -> Self:
        shift = seconds * np.isin(self.line, lines)
        return self._replace(start=self.start + shift, end=self.end + shift)


class Need(NamedTuple):
    """What it takes to run the timetable, between the scenario's start and its end."""

    buses: int
    """The most that are at work at once."""
    paid_hours: float
    """On trips, in layovers and running empty. A wait of over an hour is a break, and is not paid."""


@dataclasses.dataclass(frozen=True)
class Pool:
    """Lines that share their buses."""

    lines: list[int]
    has_blocks: bool
    empty_s: np.ndarray
    """By [line, line] of the whole scenario, the empty run from the end of one to the start of the other."""
    layover_s: np.ndarray
    """Likewise, the least layover between a trip of one and a trip of the other."""
    window_s: float

    def matched(self, trips: Trips) -> np.ndarray:
        """For each trip, the one that its bus runs next, or -1. As few buses are used as will do."""
        if len(trips.line) > MAX_TRIPS:
            raise InputError(
                f"{len(trips.line):,} trips that share their buses is past the limit of {MAX_TRIPS:,}; "
                "import fewer routes or fewer hours"
            )
        empty, least = (each[np.ix_(trips.line, trips.line)] for each in (self.empty_s, self.layover_s))
        layover = trips.start - trips.end[:, None] - empty
        can_follow = layover >= np.maximum(least - _ROUNDING, 0)
        # Any link is better than none. Then the least paid time wins, with the least empty running and even layovers.
        # A break costs what the longest layover does, so a bus that is not needed between the peaks goes in.
        empty, layover = (np.where(can_follow, each, 0) / LONGEST_LAYOVER_S for each in (empty, layover))
        layover = np.minimum(layover, 1)
        cost = np.where(can_follow, layover + 1.1 * empty + 0.01 * layover**2 - 1000, 0)
        first, second = linear_sum_assignment(cost)
        return np.where(can_follow[first, second], second, -1)

    def need(self, trips: Trips, following: np.ndarray | None = None) -> Need:
        """If each trip's bus goes on to the one `following` it, or by default to the one that `matched` gives."""
        following = self.matched(trips) if following is None else following
        wait = trips.start[following] - trips.end - self.empty_s[trips.line, trips.line[following]]
        until = np.where((following >= 0) & (wait <= LONGEST_LAYOVER_S), trips.start[following], trips.end)
        begins, ends = np.sort(np.clip([trips.start, until], 0, self.window_s))
        moments = begins[begins < self.window_s]
        at_work = np.searchsorted(begins, moments, "right") - np.searchsorted(ends, moments, "right")
        return Need(buses=int(at_work.max(initial=0)), paid_hours=float(np.sum(ends - begins)) / 3600)

    def best_shifts(
        self, trips: Trips, movable: Sequence[Sequence[int]], price: Callable[[Trips], float] | None = None
    ) -> tuple[Trips, list[int]]:
        """Move each of some sets of lines by the fewest seconds that lower the `price`, which is by default the buses.

        Give the trips, and the moves.
        """
        shifts = []
        for lines in movable:
            starts = np.sort(trips.on(lines).start)
            gap = np.median(np.diff(starts)) if len(starts) > 1 and len(trips.line) <= _MOST_TRIPS_SHIFTED else 0
            steps = sorted(range(-_SHIFTS_TRIED // 2, _SHIFTS_TRIED // 2), key=abs)
            options = {(s := round(gap * step / _SHIFTS_TRIED)): trips.shifted(lines, s) for step in steps}
            prices = {s: price(moved) if price else self.need(moved).buses for s, moved in options.items()}
            shifts.append(min(prices, key=prices.__getitem__))
            trips = options[shifts[-1]]
        return trips, shifts

    def eased(self, seconds: float) -> Self:
        """With every least layover so much shorter, or for a negative time longer."""
        return dataclasses.replace(self, layover_s=np.maximum(self.layover_s - seconds, 0))

    def easing_for(self, trips: Trips, most: Need) -> float:
        """About the least by which layovers must be `eased` to need no more than this, or else infinity."""

        def fits(seconds: float) -> bool:
            found = self.eased(seconds).need(trips)
            return found.buses <= most.buses and found.paid_hours <= most.paid_hours

        low, high = -_MOST_ADDED_LAYOVER_S, float(self.layover_s[np.ix_(self.lines, self.lines)].max())
        if not fits(high):
            return np.inf
        while high - low > _LAYOVER_STEP_S:
            low, high = (low, middle) if fits(middle := (low + high) / 2) else (middle, high)
        return high


def pools(scenario: Scenario) -> list[Pool]:
    """Lines share buses if a block or a route joins them. Those with neither share where one ends and one begins."""
    lines, blocks = scenario.lines, listed_blocks(scenario).values()
    blocked = np.array([any(trip.block for trip in line.trips) for line in lines])
    route = np.array([line.route_id or "" for line in lines])
    first, last = (np.array([line.stops[end].place for line in lines]) for end in (0, -1))
    loose = (route == "") & ~blocked
    joined = ((route == route[:, None]) & (route != "")) | ((first == last[:, None]) & loose & loose[:, None])
    joined &= blocked == blocked[:, None]
    todays: dict[tuple[str, str], float] = {}
    for (i, before), (j, after) in (pair for block in blocks for pair in itertools.pairwise(block)):
        joined[i, j], empty = (
            True,
            _todays_empty_run_s(lines[i], lines[i].trips[before], lines[j], lines[j].trips[after]),
        )
        todays[last[i], first[j]] = min(todays.get((last[i], first[j]), np.inf), empty)

    count, group = connected_components(joined, directed=False)
    empty_s, found = np.full(joined.shape, np.inf), []
    layover_s = np.broadcast_to([float(line.min_layover_s) for line in lines], joined.shape)
    for members in (np.flatnonzero(group == number).tolist() for number in range(count)):
        for i, j in itertools.product(members, repeat=2):
            estimate = _empty_run_s(lines[i].stops[-1], lines[j].stops[0], [lines[k] for k in members])
            empty_s[i, j] = todays.get((last[i], first[j]), estimate)
        found.append(Pool(members, bool(blocked[members[0]]), empty_s, layover_s, scenario.end - scenario.start))
    return found


def _running_s(line: Line) -> float:
    return sum(stop.run_mean_s or 0 for stop in line.stops[:-1])


def _apart_km(start: Stop, end: Stop) -> float | None:
    if start.lat and start.lon and end.lat and end.lon:
        return KM_PER_DEGREE * np.hypot(start.lat - end.lat, (start.lon - end.lon) * np.cos(np.radians(start.lat)))
    return None


def _todays_empty_run_s(line: Line, trip: Trip, next_line: Line, next_trip: Trip) -> float:
    """What the block says. If it says none between terminals that are far apart, the run is hidden in its layover."""
    start, end = line.stops[-1], next_line.stops[0]
    if next_trip.deadhead_s or (_apart_km(start, end) or 0) < _FAR_APART_KM:
        return next_trip.deadhead_s
    spare = next_trip.departure - trip.departure - (line.given_times(trip)[-1] or _running_s(line))
    return min(_empty_run_s(start, end, []), max(spare, 0))


def _empty_run_s(start: Stop, end: Stop, lines: list[Line]) -> float:
    if start.place == end.place:
        return 0
    if (km := _apart_km(start, end)) is not None:
        return 0 if km < _SAME_PLACE_KM else round(3600 * DETOUR * km / EMPTY_KMH)
    between = (line for line in lines if {line.stops[0].place, line.stops[-1].place} == {start.place, end.place})
    return min((round(EMPTY_SHARE * _running_s(line)) for line in between), default=np.inf)


def blocked_lines(scenario_pools: Iterable[Pool]) -> list[int]:
    return [line for pool in scenario_pools if pool.has_blocks for line in pool.lines]


def as_blocked(scenario: Scenario, trips: Trips) -> np.ndarray:
    """For each trip, the next of its block among these, or -1."""
    place = {(int(line), int(listed)): i for i, (line, listed) in enumerate(zip(trips.line, trips.listed, strict=True))}
    following = np.full(len(trips.line), -1)
    for trip, after in (pair for block in listed_blocks(scenario).values() for pair in itertools.pairwise(block)):
        if trip in place and after in place:
            following[place[trip]] = place[after]
    return following


def pool_need(scenario: Scenario, pool: Pool, trips: Trips) -> Need:
    """By its blocks if it has any, and otherwise with its trips matched to buses."""
    trips = trips.on(pool.lines)
    if pool.has_blocks:
        return pool.need(trips, as_blocked(scenario, trips))
    # Nobody chose the offsets of lines that have only a headway with their buses in mind.
    unlisted = [[line] for line in pool.lines[1:] if not scenario.lines[line].trips]
    return pool.need(pool.best_shifts(trips, unlisted)[0])


def need(scenario: Scenario) -> Need:
    every = pools(scenario)
    trips = Trips.of(scenario, blocked_lines(every))
    needs = [pool_need(scenario, pool, trips) for pool in every]
    return Need(buses=sum(each.buses for each in needs), paid_hours=sum(each.paid_hours for each in needs))


def with_todays_layovers(scenario: Scenario, pool: Pool, trips: Trips) -> Pool:
    """With the least layover that today's blocks could keep after each line at each terminal, around the window.

    Blocks that were rebuilt on `min_layover_s` alone would save buses by giving up recovery time, whatever the remedy.
    """
    trips, layover_s = trips.on(pool.lines), pool.layover_s.copy()
    following = as_blocked(scenario, trips)
    leaves, then = trips.start[following], trips.line[following]
    ready = trips.end + pool.empty_s[trips.line, then]
    linked = (following >= 0) & (leaves - ready <= LONGEST_LAYOVER_S)
    near = linked & (leaves > -LONGEST_LAYOVER_S) & (leaves < pool.window_s + LONGEST_LAYOVER_S)
    terminals = np.array([line.stops[0].place for line in scenario.lines])

    def least(links: np.ndarray) -> float:
        """Buses that leave in the order in which they came share the time most evenly."""
        links = links & (near if (links & near).any() else linked)
        return max(np.min(np.sort(leaves[links]) - np.sort(ready[links])), 0)

    for terminal in np.unique(terminals[then[linked]]):
        here = linked & (terminals[then] == terminal)
        layover_s[:, terminals == terminal] = least(here)
        # A scheduler gives more recovery time after a long trip than after a short one.
        for line in np.unique(trips.line[here]):
            layover_s[line, terminals == terminal] = least(here & (trips.line == line))
    return dataclasses.replace(pool, layover_s=layover_s)


def with_blocks(lines: Sequence[Line], pool: Pool, trips: Trips, names_from: Scenario) -> list[Line]:
    """The lines, with the pool's trips matched to buses anew.

    Each block takes the name of the earlier one that it is most like, and so is absent on the same days.
    """
    trips = trips.on(pool.lines)
    following, chains = pool.matched(trips), []
    for first in sorted(set(range(len(following))) - set(following.tolist()), key=trips.start.__getitem__):
        chains.append([first])
        while following[chains[-1][-1]] >= 0:
            chains[-1].append(following[chains[-1][-1]])

    changed = [list(line.trips) for line in lines]
    for chain, name in zip(chains, _names(chains, trips, names_from), strict=True):
        for before, trip in itertools.pairwise([None, *chain]):
            line, place = trips.line[trip], trips.listed[trip]
            empty = 0 if before is None else float(pool.empty_s[trips.line[before], line])
            changed[line][place] = changed[line][place].replace(block=name, deadhead_s=empty)
    return [line.replace(trips=changed[i]) if i in pool.lines else line for i, line in enumerate(lines)]


def _names(chains: list[list[int]], trips: Trips, old: Scenario) -> list[str]:
    taken = list(listed_blocks(old))
    names = list(dict.fromkeys(trip.block for i in np.unique(trips.line) for trip in old.lines[i].trips if trip.block))
    alike = np.zeros((len(chains), len(names)))
    for number, chain in enumerate(chains):
        for trip in chain:
            time = old.start + trips.start[trip]
            nearest = min(old.lines[trips.line[trip]].trips, key=lambda each: abs(each.departure - time))
            if nearest.block:
                # Being absent matters most in the window.
                alike[number, names.index(nearest.block)] += 1 + 9 * (old.start <= time < old.end)
    kept = {chain: names[name] for chain, name in zip(*linear_sum_assignment(alike, maximize=True), strict=True)}
    line = old.lines[trips.line[0]].line[:150]
    fresh = (name for number in itertools.count(1) if (name := f"{line} added {number}") not in taken)
    return [kept.get(number) or next(fresh) for number in range(len(chains))]
