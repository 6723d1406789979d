"""How long buses take, by segment of street and period of the day, as a scheduler would tabulate it."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from transitjax.retiming.times import Times, anchors
from transitjax.scenario.arrays.trips import listed_trips
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line

_SLOT_S = 1800
# A further period must fit this many trips better by a minute each.
_TRIPS_WORTH_A_PERIOD = 3


class LineRunning(NamedTuple):
    cuts: np.ndarray
    """The stops at which its segments begin and end."""
    cells: np.ndarray
    """By [trip, segment], the cell of the table that gives the time."""
    elapsed: np.ndarray
    """By stop, the mean time from the start."""


class Running(NamedTuple):
    """A cell is one segment in one period. All lines that run the segment then have the same cell."""

    lines: dict[int, LineRunning]
    samples: list[np.ndarray]
    """By cell, the simulated times."""

    def percentile(self, percent: float) -> np.ndarray:
        return np.array([np.percentile(each, percent) for each in self.samples])


def cuts_of(lines: Mapping[int, Line]) -> dict[int, np.ndarray]:
    """A segment ends at a timepoint or terminal of any line that runs it, and wherever lines part or meet."""
    links = {i: list(itertools.pairwise(stop.stop for stop in line.stops)) for i, line in lines.items()}
    users, ending, beginning = defaultdict(set), set[tuple[str, str]](), set[tuple[str, str]]()
    for i, own in links.items():
        for link in own:
            users[link].add(i)
        beginning.update(own[k] for k in anchors(lines[i])[:-1])
        ending.update(own[k - 1] for k in anchors(lines[i])[1:])

    def inner(own: list[tuple[str, str]]) -> list[int]:
        pairs = enumerate(itertools.pairwise(own), 1)
        return [k for k, (a, b) in pairs if a in ending or b in beginning or users[a] != users[b]]

    return {i: np.array([0, *inner(own), len(own)]) for i, own in links.items()}


def _unheld(scenario: Scenario, line: Line, rows: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each simulated run's listed trip, and by [run, stop] the time that it would have taken with no holds."""
    rows = rows.sort("replication", "trip", "sequence")
    arrival, departure, hold, planned = (
        rows[name].to_numpy().astype(float).reshape(-1, len(line.stops))
        for name in ("arrival_s", "departure_s", "hold_s", "planned_start_s")
    )
    departure[:, -1], hold[:, -1] = arrival[:, -1], 0
    clock = departure - np.cumsum(hold, axis=1)
    starts, which = np.unique(planned[:, 0], return_inverse=True)
    places = [listed_trips(scenario, line, np.array([start - scenario.start]))[0] for start in starts]
    trip = np.array([-1 if place is None else place for place in places], int)[which] * bool(line.trips)
    return trip[trip >= 0], (clock - clock[:, :1])[trip >= 0]


def periods_of(pace: np.ndarray, weight: np.ndarray, price: float) -> np.ndarray:
    """Number the slots by period, so that the squared errors and the `price` of each period add up to the least."""
    sums = [np.cumsum([0, *(weight * pace**power)]) for power in range(3)]
    best, begins = np.zeros(len(pace) + 1), np.zeros(len(pace) + 1, int)
    for end in range(1, len(best)):
        count, total, squares = (each[end] - each[:end] for each in sums)
        costs = best[:end] + squares - total**2 / np.maximum(count, 1e-9) + price
        best[end], begins[end] = costs.min(), costs.argmin()
    opens, end = np.zeros(len(pace), int), len(pace)
    while end := begins[end]:
        opens[end] = 1
    return np.cumsum(opens)


def tabulate(scenario: Scenario, today: Times, wanted: list[int], trajectories: pl.DataFrame) -> Running:
    """For those of the `wanted` lines of which some bus ran."""
    by_line, days = trajectories.partition_by("line", as_dict=True), trajectories["replication"].n_unique()
    ran = {i: scenario.lines[i] for i in wanted if (scenario.lines[i].line,) in by_line}
    runs = {i: found for i, line in ran.items() if len((found := _unheld(scenario, line, by_line[line.line,]))[0])}
    if not runs:
        return Running({}, [])
    cuts, numbers = cuts_of({i: ran[i] for i in runs}), dict[tuple[str, ...], int]()
    segments, slots, elapsed, parts = {}, {}, {}, []
    for i, (trip, clock) in runs.items():
        streets = (tuple(stop.stop for stop in ran[i].stops[a : b + 1]) for a, b in itertools.pairwise(cuts[i]))
        segments[i] = np.array([numbers.setdefault(street, len(numbers)) for street in streets])
        elapsed[i] = clock.mean(axis=0)
        starts = today.starts[i] if ran[i].trips else np.array([(scenario.start + scenario.end) / 2])
        slots[i] = ((starts[:, None] + elapsed[i][cuts[i][:-1]]) // _SLOT_S).astype(int)
        parts.append(np.reshape(np.broadcast_arrays(segments[i], slots[i][trip], np.diff(clock[:, cuts[i]])), (3, -1)))
    observed = np.concatenate(parts, axis=1)
    segment, slot, seconds = observed[0].astype(int), observed[1].astype(int), observed[2]

    # Lines that share a street have the same periods.
    pairs = np.concatenate([np.stack([own, np.roll(own, 1)]) for own in segments.values()], axis=1)
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(len(numbers),) * 2)
    corridors, corridor = connected_components(graph, directed=False)
    usual = np.bincount(segment, seconds) / np.bincount(segment)
    period = np.zeros((corridors, 1 + max(each.max() for each in slots.values())), int)
    for number in range(corridors):
        here = corridor[segment] == number
        trip_s = max(elapsed[i][-1] for i in runs if corridor[segments[i][0]] == number)
        taken, expected = (np.bincount(slot[here], each[here], period.shape[1]) for each in (seconds, usual[segment]))
        # Few days show differences that are not there.
        price = _TRIPS_WORTH_A_PERIOD * 60**2 * (1 + 16 / days)
        period[number] = periods_of(trip_s * taken / np.maximum(expected, 1e-9), expected / trip_s / days, price)

    def key(of_segment: np.ndarray, of_slot: np.ndarray) -> np.ndarray:
        return of_segment * period.shape[1] + period[corridor[of_segment], of_slot]

    keys, cell = np.unique(key(segment, slot), return_inverse=True)
    samples = np.split(seconds[np.argsort(cell, kind="stable")], np.cumsum(np.bincount(cell))[:-1])

    def cells(i: int) -> np.ndarray:
        """A trip that was absent on every day may be alone in its period, and takes the nearest."""
        first, last = (np.searchsorted(keys, (segments[i] + after) * period.shape[1]) for after in (0, 1))
        return np.clip(np.searchsorted(keys, key(segments[i], slots[i])), first, last - 1)

    return Running({i: LineRunning(cuts[i], cells(i), elapsed[i]) for i in runs}, samples)
