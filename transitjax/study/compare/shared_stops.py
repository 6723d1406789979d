"""Gaps over all lines, where several leave a stop for the same next stop."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from transitjax.numerics.table import NEVER
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.scenario.arrays.queues import Call
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.records import BIG_GAP, BUNCHED

Link = tuple[str, str]
"""A place and the next. Both directions often call at one stop, and their buses do not fill each other's gaps."""

# One sort orders every stop's buses, by a key of the stop, the ticks since `_EARLIEST`, and a bit for `measured`.
_TICKS, _EARLIEST, _ABSENT = 1024, -(2**18), 2**32 - 2
# Days are taken in blocks that stay in the processor's cache.
_BLOCK = 2**15


def shared_links(scenario: Scenario) -> dict[Link, list[Call]]:
    """The links that two lines or more run, with the calls at which they begin."""
    calls: dict[Link, list[Call]] = defaultdict(list)
    for i, line in enumerate(scenario.lines):
        for k, link in enumerate(pairwise(stop.place for stop in line.stops)):
            calls[link].append((i, k))
    return {link: own for link, own in calls.items() if own[0][0] != own[-1][0]}


class Gaps(NamedTuple):
    """Sums by [day, shared stop], over the gaps in front of measured trips."""

    number: np.ndarray
    seconds: np.ndarray
    squares: np.ndarray
    bunched: np.ndarray
    big: np.ndarray

    @property
    def wait(self) -> np.ndarray:
        """Of a passenger who comes at random. NaN where there is no gap."""
        return self.squares / np.where(self.seconds > 0, 2 * self.seconds, np.nan)


class SharedStops:
    """Those of a network on the host at which two lines or more have measured trips."""

    def __init__(self, scenario: Scenario, network: NetworkArrays) -> None:
        trips = network.trips.all
        counts, serving = np.sum(trips.planned < NEVER / 2, axis=1).tolist(), np.any(trips.measured > 0, axis=1)
        groups = [own for own in shared_links(scenario).values() if len({i for i, _ in own if serving[i]}) > 1]
        calls = np.array([(n, i, k, counts[i]) for n, own in enumerate(groups) for i, k in own], int).reshape(-1, 4)
        group, line, stop = calls[:, :3].repeat(calls[:, 3], axis=0).T
        trip = np.arange(len(line)) - (calls[:, 3].cumsum() - calls[:, 3]).repeat(calls[:, 3])
        self._trips = np.ravel_multi_index((line, trip), trips.planned.shape)
        self._visits = np.asarray(trips.first_visit[line, trip], int) + stop
        self._stops, self._measured = group << 32, np.asarray(trips.measured[line, trip] > 0, int)
        self._starts = np.flatnonzero(np.diff(group, prepend=-1))
        self._usual = np.zeros(len(group), np.float32)
        due = trips.planned[line, trip] + network.due.all.departure[self._visits]
        self.published = self._gaps(np.asarray(due)[None], True)
        # Lines may be published to come together, so a bus's own published gap would excuse any bunching.
        self._usual[:] = (self.published.seconds / np.maximum(self.published.number, 1))[0, group]

    def gaps(self, arrivals: np.ndarray, ran: np.ndarray) -> Gaps:
        """From arrivals by [day, visit], and `Day.ran`."""
        ran, size = ran.reshape(len(ran), -1), _BLOCK // max(len(self._visits), 1) + 1
        blocks = [
            self._gaps(arrivals[i : i + size].take(self._visits, axis=1), ran[i : i + size].take(self._trips, axis=1))
            for i in range(0, len(ran), size)
        ]
        return Gaps(*map(np.concatenate, zip(*blocks, strict=True)))

    def _gaps(self, times: np.ndarray, ran: np.ndarray | bool) -> Gaps:
        ticks = (times * _TICKS).astype(np.int64) - _EARLIEST * _TICKS
        keys = np.where(ran, 2 * ticks + self._measured, _ABSENT) + self._stops
        keys.sort(axis=1)
        counts = (keys & 1).astype(np.float32)
        counts[:, self._starts] = 0
        gaps = counts * np.diff(keys >> 1, axis=1, prepend=0).astype(np.float32) / _TICKS
        parts = counts, gaps, gaps * gaps, counts * (gaps < BUNCHED * self._usual), gaps > BIG_GAP * self._usual
        return Gaps(*(np.add.reduceat(part, self._starts, axis=1, dtype=np.float32).astype(float) for part in parts))
