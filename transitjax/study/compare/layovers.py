"""The layover that drivers really get: from reaching one trip's last stop to reaching the next one's first."""

from typing import NamedTuple

import numpy as np

from transitjax.numerics.table import NOWHERE
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.scenario.arrays.published import LONGEST_LAYOVER_S
from transitjax.scenario.schema.description import Scenario

# Seconds over the minimum. Anything less is rounding.
_NO_SPARE = 0.1


class LayoverSums(NamedTuple):
    """By [day, line], over the layovers before the line's measured trips. Empty running is left out."""

    layovers: np.ndarray
    layover: np.ndarray
    short_layovers: np.ndarray
    """Those that were cut to the minimum."""


class Layovers:
    """Those of a network on the host."""

    def __init__(self, scenario: Scenario, network: NetworkArrays) -> None:
        self._lines, trips = len(scenario.lines), network.trips.all
        line = trip = next_line = next_trip = np.zeros(0, int)
        least = np.zeros(0)
        if network.blocks is not None:
            blocks = network.blocks.all
            line, trip = np.nonzero(blocks.next_line < NOWHERE)
            next_line, next_trip = (np.asarray(each[line, trip], int) for each in (blocks.next_line, blocks.next_trip))
            least = np.asarray(blocks.layover[line, trip], float)
        end = np.asarray(trips.first_visit[line, trip] + network.stops.all.last_stop[line, 0], int)
        empty_run = least - np.array([each.min_layover_s for each in scenario.lines])[next_line]
        published = trips.planned[next_line, next_trip] - trips.planned[line, trip] - network.due.all.arrival[end]
        kept = (trips.measured[next_line, next_trip] > 0) & (published - empty_run <= LONGEST_LAYOVER_S)
        self._line, self._trip, self._end = next_line[kept], next_trip[kept], end[kept]
        self._start = np.asarray(trips.first_visit[self._line, self._trip], int)
        self._least, self._empty_run = least[kept], empty_run[kept]

    def sums(self, arrivals: np.ndarray, ran: np.ndarray) -> LayoverSums:
        """From arrivals by [day, visit], and `Day.ran`."""
        day, turn = np.nonzero(ran[:, self._line, self._trip])
        between = arrivals[day, self._start[turn]].astype(float) - arrivals[day, self._end[turn]]
        parts = np.ones(len(day)), between - self._empty_run[turn], between < self._least[turn] + _NO_SPARE
        cell, size = day * self._lines + self._line[turn], len(ran) * self._lines
        return LayoverSums(*(np.bincount(cell, part, size).reshape(len(ran), -1) for part in parts))
