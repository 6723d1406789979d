"""How long a line takes today: the scenario's times, scaled as the timetable is, and corrected by the day's buses.

Each stop is a cell, and each link is cut into cells short enough to tell a traffic light from open road.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from transitjax.live.feed.timetable import Timetable
from transitjax.scenario.schema.parts import Line
from transitjax.scenario.schema.periods import break_times, factor_grid

_CELL_M, _MOST_CELLS = 40, 50
# What the scenario says of a cell counts as this many buses.
_PRIOR_BUSES = 1
_MEMORY_S = 4 * 3600


class Pace(NamedTuple):
    """The expected seconds from a line's start to any phase."""

    edges: np.ndarray
    clock: np.ndarray
    marks: np.ndarray
    """At each whole phase."""

    def seconds(self, phase: float) -> float:
        return float(np.interp(phase, self.edges, self.clock))

    def phase(self, seconds: float) -> float:
        return float(np.interp(seconds, self.clock, self.edges))


class _Cells:
    def __init__(self, line: Line) -> None:
        cells = np.ones(2 * len(line.stops) - 1, int)
        cells[1::2] = [min(math.ceil((stop.distance_m or 0) / _CELL_M), _MOST_CELLS) for stop in line.stops[:-1]]
        self._cells, self._whole = cells, np.append(0, np.cumsum(cells))
        self._edges = np.interp(np.arange(self._whole[-1] + 1), self._whole, np.arange(len(cells) + 1))
        self._usual = np.ones(self._whole[-1])
        # Of the buses seen in each cell: how many, and their times as multiples of the usual one.
        # Then the same, had they been given no speed orders.
        self._seen = np.zeros((3, self._whole[-1]))
        self.turn(np.ones(len(cells)), 0)

    def turn(self, steps: np.ndarray, elapsed: float) -> None:
        """Move on by some seconds, to when the stops and links usually take `steps`."""
        self._seen *= math.exp(-elapsed / _MEMORY_S)
        self._usual = np.repeat(steps / self._cells, self._cells)
        taken, unordered = self._usual * (_PRIOR_BUSES + self._seen[1:]) / (_PRIOR_BUSES + self._seen[0])
        clock, self.unordered_s = np.append(0, np.cumsum(taken)), float(unordered.sum())
        self.pace = Pace(self._edges, clock, clock[self._whole])

    def note(self, before: float, after: float, seconds: float, stretch: float) -> None:
        """A bus took this long between two phases. The cells share the time as they are expected to."""
        low, high = np.searchsorted(self._edges, [before, after], "right").clip(1, len(self._usual))
        edges, cells = self._edges[low - 1 : high + 1], slice(low - 1, high)
        covered = np.diff(edges.clip(before, after + 1e-9)) / np.diff(edges)
        expected = covered * np.diff(self.pace.clock[low - 1 : high + 1])
        taken = seconds * expected / expected.sum() / self._usual[cells]
        self._seen[:, cells] += [covered, taken, taken / np.where(edges[:-1] % 2 < 1, 1, stretch)]


class Paces:
    """By line. `service` is the usual time at each [line, stop]."""

    def __init__(self, timetable: Timetable, service: np.ndarray) -> None:
        self._timetable, self._now = timetable, 0.0
        scenario = timetable.scenario
        self._cells = [_Cells(line) for line in scenario.lines]
        # A stop that takes no time would give its arrival and its departure one mark.
        self.service = [
            np.maximum(row[: len(line.stops)], 0.01) for row, line in zip(service, scenario.lines, strict=False)
        ]
        self._runs = [np.array([stop.run_mean_s for stop in line.stops[:-1]], float) for line in scenario.lines]
        self._metres = [sum(stop.distance_m or 0 for stop in line.stops[:-1]) for line in scenario.lines]
        self._breaks = np.array(break_times(scenario.factors))
        self._factors = factor_grid(scenario, scenario.factors, service.shape[1])[:, :, 1]
        self._published = []
        for plans in timetable.daily:
            listed = [plan for plan in plans if plan.listed] or plans
            inside = [plan for plan in listed if scenario.start <= plan.departure < scenario.end] or listed
            self._published.append(np.mean([plan.course.due for plan in inside], axis=0))
        self.slowness = np.ones(len(scenario.lines))
        """Today's running time over the scenario's for this time of day."""

    def __getitem__(self, line: int) -> Pace:
        return self._cells[line].pace

    def speed(self, line: int) -> float:
        """The usual one between stops, in metres per second."""
        return self._metres[line] / self._runs[line].sum()

    def note(self, line: int, before: float, after: float, seconds: float, stretch: float) -> None:
        """`stretch` is what the bus's speed order does to a link's time."""
        self._cells[line].note(before, after, seconds, stretch)

    def turn_to(self, now: float) -> None:
        clock, scenario = now - self._timetable.midnight, self._timetable.scenario
        period = np.searchsorted(self._breaks, clock, "right")
        # Factors say what the timetable would, and from records.
        by_timetable = self._timetable.feed is not None and not any(
            each.start <= clock < each.end for each in scenario.factors
        )
        for line, (cells, service, run) in enumerate(zip(self._cells, self.service, self._runs, strict=True)):
            run = run * self._factors[line, : len(run), period]
            steps = np.append(np.column_stack([service[:-1], run]), service[-1])
            cells.turn(steps * (self._as_published(line, now) if by_timetable else 1), now - self._now)
            self.slowness[line] = max((cells.unordered_s - service.sum()) / run.sum(), 0.3)
        self._now = now

    def _as_published(self, line: int, now: float) -> float:
        """The time that the timetable gives the trips of this hour, over that in the scenario's window."""
        usual = self._published[line]
        runs = itertools.islice(self._timetable.after(line, now - usual[-1] * 0.75), 3)
        courses = [run.course for run in runs if run.planned < now + 3600]
        given = sum(course.due[course.last] - course.due[course.first] for course in courses)
        before = sum(usual[course.last] - usual[course.first] for course in courses)
        return min(max(given / before, 0.5), 2) if given > 0 and before > 0 else 1.0
