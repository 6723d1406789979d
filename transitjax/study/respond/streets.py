"""Where a bus can turn round, and how long it takes to drive empty from one stop to another."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Collection

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from transitjax.scenario.earth import METRES_PER_DEGREE
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line
from transitjax.scenario.schema.timetable_checks import listed_blocks

Call = tuple[int, int]
"""A line and one of its stops."""

TURN_S = 180.0
"""From a bus's arrival, with its passengers still on board, until it is at the stop across the street."""
_ACROSS_M = 200
# Without coordinates, two lines are taken to run one street if their lengths differ by less than this share.
_SAME_LENGTH = 0.25


class Streets:
    def __init__(self, scenario: Scenario) -> None:
        self._lines = lines = scenario.lines
        self._first = np.cumsum([0, *(len(line.stops) for line in lines)])
        self._joins: dict[tuple[int, int], float] = {}
        for block in listed_blocks(scenario).values():
            for (i, _), (j, trip) in itertools.pairwise(block):
                self._joins[i, j] = min(self._joins.get((i, j), np.inf), lines[j].trips[trip].deadhead_s)
        self._by_link: dict[tuple[str, str], list[Call]] = defaultdict(list)
        for i, line in enumerate(lines):
            for stop, pair in enumerate(itertools.pairwise(each.place for each in line.stops)):
                self._by_link[pair].append((i, stop))
        self.across = functools.cache(self._across)
        self.empty_runs = functools.cache(self._empty_runs)

    def alongside(self, call: Call) -> list[Call]:
        """The calls of all the lines that run the link after this one."""
        stops = self._lines[call[0]].stops
        return self._by_link[stops[call[1]].place, stops[call[1] + 1].place]

    def _across(self, first: int, second: int) -> dict[int, int]:
        """For the stops of one line at which a bus may turn, those of a line back along the same street."""
        there, back = self._lines[first], self._lines[second]
        found = _facing(there, back)
        if found is None:
            found = (
                _mirrored(there, back)
                if self._joins.get((first, second)) == self._joins.get((second, first)) == 0
                else {}
            )
        if len(set(found.values())) < 3 or np.corrcoef(list(found), list(found.values()))[0, 1] > -0.5:
            return {}
        inner = range(1, len(there.stops) - 1)
        allowed = [i for i in inner if there.stops[i].timepoint] or [i for i in inner if there.stops[i].control]
        return {stop: found[stop] for stop in allowed if found.get(stop, len(back.stops)) < len(back.stops) - 1}

    def empty_run(self, start: Call, end: Call, *, blocked: Collection[Call] = ()) -> float:
        """The seconds along the lines' own streets, at their mean running times. It is infinite if there is no way."""
        return float(self.empty_runs(start, frozenset(blocked))[self._number(end)])

    def _number(self, call: Call) -> int:
        return int(self._first[call[0]] + call[1])

    def _empty_runs(self, start: Call, blocked: frozenset[Call]) -> np.ndarray:
        shut = {each for call in blocked for each in self.alongside(call)}
        ways: dict[tuple[Call, Call], float] = {}
        first_at: dict[str, Call] = {}
        for (i, j), seconds in self._joins.items():
            ways |= {((i, stop), (j, other)): TURN_S for stop, other in self.across(i, j).items()}
            ways[(i, len(self._lines[i].stops) - 1), (j, 0)] = seconds
        for i, line in enumerate(self._lines):
            for number, stop in enumerate(line.stops):
                same = first_at.setdefault(stop.place, (i, number))
                ways[same, (i, number)] = ways[(i, number), same] = 0
                if number < len(line.stops) - 1 and (i, number) not in shut:
                    ways[(i, number), (i, number + 1)] = stop.run_mean_s or 0
        ends = np.array([[self._number(call) for call in pair] for pair in ways]).T
        # A sparse matrix would take a zero for no way at all.
        graph = sparse.csr_array((np.array(list(ways.values())) + 1e-6, tuple(ends)), shape=(self._first[-1],) * 2)
        return dijkstra(graph, indices=self._number(start))


def _facing(there: Line, back: Line) -> dict[int, int] | None:
    """By coordinates, or else by the stops that both have. It is None if the lines give neither."""
    points = [np.array([(stop.lat, stop.lon) for stop in line.stops], float) for line in (there, back)]
    if all(np.isfinite(each).all() for each in points):
        scale = METRES_PER_DEGREE * np.array([1, np.cos(np.radians(points[0][0, 0]))])
        metres = np.linalg.norm((points[0][:, None] - points[1]) * scale, axis=-1)
        return {i: int(row.argmin()) for i, row in enumerate(metres) if row.min() <= _ACROSS_M}
    places = {stop.place: i for i, stop in enumerate(back.stops)}
    shared = {i: places[stop.place] for i, stop in enumerate(there.stops) if stop.place in places}
    return shared if len(shared) > 2 else None


def _mirrored(there: Line, back: Line) -> dict[int, int]:
    """The stop that is about as far from one terminal as this one is."""
    out, home = (np.cumsum([0, *(stop.distance_m or 0 for stop in line.stops[:-1])]) for line in (there, back))
    if abs(out[-1] - home[-1]) > _SAME_LENGTH * out[-1]:
        return {}
    return {i: int(np.abs(home / home[-1] - (1 - metres / out[-1])).argmin()) for i, metres in enumerate(out)}
