"""A scenario's published times as arrays."""

from typing import NamedTuple, Self

import numpy as np

from transitjax.scenario.arrays.build import Builder
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line
from transitjax.study.vehicles import Trips


class Times(NamedTuple):
    """By line, for its listed trips in their own order. A line that lists none has one, at its offset."""

    starts: list[np.ndarray]
    """In seconds after midnight."""
    stops: list[np.ndarray]
    """[trip, stop], from each trip's start. The last is an arrival."""

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        publisher, starts, stops = Builder(scenario).publisher, [], []
        for i, line in enumerate(scenario.lines):
            own = np.array([trip.departure for trip in line.trips] or [scenario.start + line.offset_s], float)
            order = np.argsort(own, kind="stable")
            times = publisher.times(i, own[order] - scenario.start)
            starts.append(own)
            stops.append(np.column_stack([times.departure[:, :-1], times.arrival[:, -1]])[np.argsort(order)])
        return cls(starts, stops)

    @property
    def first(self) -> np.ndarray:
        """The number of each line's first trip, when all trips are counted line after line."""
        return np.cumsum([0, *map(len, self.starts)])

    @property
    def durations(self) -> np.ndarray:
        return np.concatenate([stops[:, -1] for stops in self.stops])

    def trips(self, scenario: Scenario) -> Trips:
        """All of them, line after line."""
        line, start = np.repeat(range(len(self.starts)), np.diff(self.first)), np.concatenate(self.starts)
        start = start - scenario.start
        return Trips(line, np.arange(len(line)) - self.first[line], start, start + self.durations)


def anchors(line: Line) -> np.ndarray:
    """The stops that a printed timetable shows: both ends, and the timepoints."""
    inner = [i for i, stop in enumerate(line.stops[:-1]) if stop.timepoint and i > 0]
    return np.array([0, *inner, len(line.stops) - 1])
