"""The order in which visits are noted and questions are put, so that each answer knows all that comes before it.

A question may be about a stop that is minutes ahead. The visits between now and then are noted as forecast.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from transitjax.control.estimate.replay import Entry
from transitjax.live.tracking.forecast import Bus
from transitjax.numerics.indexing import NEVER
from transitjax.scenario.arrays.network import NetworkArrays


class Question(NamedTuple):
    """What to tell the bus in a slot at a stop."""

    line: int
    slot: int
    stop: int
    held: float = 0.0
    """So far on its trip."""
    early: float = 0.0
    """Above zero, the question is whether to start up to this much early."""
    speed_only: bool = False


class Fleet(NamedTuple):
    """[line, slot], with times from the controller's origin."""

    times: np.ndarray
    """And whole phase. NEVER where a trip does not go."""
    first: np.ndarray
    last: np.ndarray
    loads: np.ndarray
    """And stop. -1 unless they were counted."""
    known_as: np.ndarray
    """Each bus's number for a controller's memory."""

    @classmethod
    def of(cls, buses: list[list[Bus]], shape: tuple[int, int, int], origin: float, capacities: list[int]) -> "Fleet":
        none = np.zeros(shape[:2], int)
        fleet = cls(np.full((*shape[:2], 2 * shape[2]), NEVER), none, none - 1, np.full(shape, -1.0), none.copy())
        for line, on_line in enumerate(buses):
            for slot, bus in enumerate(on_line):
                first, last = bus.run.course.first, min(bus.run.course.last, (len(bus.times) - 1) // 2)
                times = np.append(bus.times, bus.times[-1])[2 * first : 2 * last + 2]
                fleet.times[line, slot, 2 * first : 2 * last + 2] = np.maximum.accumulate(times) - origin
                fleet.first[line, slot], fleet.last[line, slot] = first, last
                for stop, share in bus.track.loads.items() if bus.track and bus.aboard else ():
                    fleet.loads[line, slot, stop] = share * capacities[line]
        return fleet

    def left_by(self, now: float) -> np.ndarray:
        """Rows of line, slot and stop for the visits that are over, in the order of their arrivals."""
        over = self.times[..., 1::2] <= now
        return np.argwhere(over)[np.argsort(self.times[..., ::2][over], kind="stable")]

    def entries(self, visits: np.ndarray) -> np.ndarray:
        """Rows of `Entry` for rows of line, slot and stop."""
        line, slot, stop = visits.T
        arrival, departure = self.times[line, slot, 2 * stop], self.times[line, slot, 2 * stop + 1]
        # Holding "until" the departure makes the estimate board everyone who comes before it.
        entry = Entry(line=line, trip=slot, stop=stop, arrival=arrival, departure=departure, until=departure)
        entry = entry._replace(load=self.loads[line, slot, stop], known_as=self.known_as[line, slot])
        return np.stack(np.broadcast_arrays(*entry), axis=1)


class Stage(NamedTuple):
    visits: np.ndarray
    """Rows of line, slot and stop, in time order."""
    questions: list[Question]
    """To be put once those are noted. None depends on another."""


class Agenda:
    def __init__(self, network: NetworkArrays) -> None:
        others = network.companions
        self._shape = network.shape
        self._companions = None if others is None else (np.asarray(others.lines).tolist(), np.asarray(others.stops))

    def stages(self, fleet: Fleet, questions: list[Question], now: float) -> list[Stage]:
        arrivals, stop = fleet.times[..., ::2], np.arange(fleet.times.shape[2] // 2)
        wanted = (stop >= fleet.first[..., None]) & (stop < self._reach(fleet, questions, now)[..., None])
        visits, times = np.argwhere(wanted), arrivals[wanted]
        calls = [each for each in questions if each.early]
        if calls:
            visits = np.concatenate([visits, [(line, slot, -1) for line, slot, *_ in calls]])
            times = np.append(times, [fleet.times[line, slot, 0] - 1e-3 for line, slot, *_ in calls])
        order = np.argsort(times, kind="stable")
        visits, times = visits[order], times[order]

        asked = {(each.line, each.slot, -1 if each.early else each.stop): each for each in questions}
        begin = np.searchsorted(times, min(fleet.times[each.line, each.slot, 2 * each.stop] for each in questions) - 1)
        noted_in, put, free_from = np.zeros(len(visits), int), defaultdict(list), defaultdict[int, int](int)
        for i, (line, slot, at) in enumerate(visits[begin:].tolist(), int(begin)):
            touched = self._touched(line, slot, max(at, 0))
            stage = max([free_from[each] for each in touched])
            if question := asked.get((line, slot, at)):
                put[stage].append(question)
                stage += 1
            noted_in[i] = stage
            for each in touched:
                free_from[each] = stage
        return [Stage(visits[(noted_in == i) & (visits[:, 2] >= 0)], put[i]) for i in range(max(put) + 1)]

    def _reach(self, fleet: Fleet, questions: list[Question], now: float) -> np.ndarray:
        """[line, slot]: the first stop that is not noted. A bus passes those where it leads a bus in question."""
        arrivals = fleet.times[..., ::2]
        reach = fleet.first + np.sum(arrivals <= now, axis=-1)
        for line, slot, stop, *_ in questions:
            calls = [(line, stop)]
            if self._companions:
                calls += zip(self._companions[0][line], self._companions[1][line, stop].tolist(), strict=True)
            for other, there in calls:
                if there >= 0:
                    sooner = arrivals[other, :, there] < arrivals[line, slot, stop]
                    reach[other] = np.maximum(reach[other], sooner * (there + 1))
            reach[line, slot] = max(reach[line, slot], stop + 1)
        return reach

    def _touched(self, line: int, slot: int, stop: int) -> list[int]:
        """Numbers for what a visit's reports depend on: its bus, its stop, and the same stop on companion lines."""
        (lines, stops), calls = self._shape, [(line, stop)]
        if self._companions:
            calls += zip(self._companions[0][line], self._companions[1][line, stop].tolist(), strict=True)
        return [-1 - slot * lines - line, *(other * stops + there for other, there in calls if there >= 0)]

    def rounds(self, visits: np.ndarray, lanes: int) -> np.ndarray:
        """[round, lane]: visits that share no bus and no stop, and so can be noted side by side.

        The result is that of noting them one by one, in far fewer steps. Spare lanes repeat a visit.
        """
        rounds: list[list[int]] = []
        free_from, first_open = defaultdict[int, int](int), 0
        for i, visit in enumerate(visits.tolist()):
            touched = self._touched(*visit)
            number = max(first_open, *[free_from[each] for each in touched])
            while number < len(rounds) and len(rounds[number]) == lanes:
                first_open += number == first_open
                number += 1
            if number == len(rounds):
                rounds.append([])
            rounds[number].append(i)
            for each in touched:
                free_from[each] = number + 1
        return np.array([own + own[:1] * (lanes - len(own)) for own in rounds], int).reshape(-1, lanes)
