"""Which queue each passenger joins, and where those who board from it go."""

import bisect
import functools
import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from transitjax.numerics.sizes import round_up
from transitjax.numerics.table import Table, host_row
from transitjax.scenario.arrays.passengers import MemberRow
from transitjax.scenario.schema.description import Scenario

Call = tuple[int, int]
"""A line and one of its stops."""


class Connection(NamedTuple):
    source: Call
    queue: int
    walk: float


class Ride(NamedTuple):
    """One way to make a leg."""

    mix: int
    line: int
    destination: int


class Queues:
    """A mix is one queue as one of its calls meets it. A call's own queue and mix are number line x width + stop."""

    def __init__(self, scenario: Scenario, width: int) -> None:
        self._scenario, self._width = scenario, width
        self._reach = [[0.0, *itertools.accumulate(s.run_mean_s or 0 for s in line.stops)] for line in scenario.lines]
        self._stops_at: dict[str, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        for i, line in enumerate(scenario.lines):
            for number, stop in enumerate(line.stops):
                self._stops_at[stop.place][i].append(number)
        self._shared: dict[tuple[Call, ...], tuple[int, int]] = {}

        own = list(itertools.product(range(len(scenario.lines)), range(width)))
        self.calls: list[tuple[Call, ...]] = [(call,) for call in own]
        """By queue."""
        self.homes: list[Call] = own
        """By queue: the call that its first flow names."""
        self.mixes: list[tuple[int, Call, float]] = [(i, call, 1.0) for i, call in enumerate(own)]
        """The queue, the call, and the share of the queue that the call usually takes."""
        self.sources: dict[tuple[int, Call], float] = defaultdict(float)
        """Passengers per second who begin a journey in a queue, by the call whose timetable they go by."""
        self._walked: dict[int, float] = defaultdict(float)
        self._legs: dict[tuple[int, int, int], float] = defaultdict(float)
        self._changing: dict[Connection, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        self._add_flows()

    def _add_flows(self) -> None:
        index = {line.line: i for i, line in enumerate(self._scenario.lines)}
        join = functools.cache(self._join)
        for flow in self._scenario.demand:
            call, rate = (index[flow.line], flow.origin - 1), flow.per_hour / 3600
            queue, rides = join(call, flow.destination - 1)
            self.sources[queue, call] += rate
            self._walked[queue] += rate * flow.extra_walk_s
            for ride in rides:
                self._legs[ride.mix, 0, ride.destination] += rate
            if flow.to_line is not None and flow.to_origin is not None and flow.to_destination is not None:
                target, onward = join((index[flow.to_line], flow.to_origin - 1), flow.to_destination - 1)
                for ride in onward:
                    self._legs[ride.mix, 1, ride.destination] += rate
                for ride in rides:
                    self._changing[Connection((ride.line, ride.destination), target, flow.walk_s or 0)][ride.mix] += (
                        rate
                    )

    def _acceptable(self, call: Call, destination: int) -> dict[Call, int]:
        """The calls at which a leg may begin, and the stop at which each then ends."""
        (own, origin), found = call, {call: destination}
        if self._scenario.passengers.choice == "first-bus":
            line = self._scenario.lines[own]
            longest = self._reach[own][destination] - self._reach[own][origin] + line.headway_s / 2 + 1e-6
            here, there = (self._stops_at[line.stops[stop].place] for stop in (origin, destination))
            for other in here.keys() & there.keys():
                stops = self._scenario.lines[other].stops
                for start in here[other]:
                    for end in there[other][bisect.bisect(there[other], start) :][:1]:
                        allowed = not (stops[start].no_pickup or stops[end].no_drop_off)
                        if allowed and self._reach[other][end] - self._reach[other][start] <= longest:
                            found.setdefault((other, start), end)
        return dict(sorted(found.items()))

    def _join(self, call: Call, destination: int) -> tuple[int, list[Ride]]:
        ends = self._acceptable(call, destination)
        calls = tuple(ends)
        if len(calls) > 1 and calls not in self._shared:
            self._shared[calls] = len(self.calls), len(self.mixes)
            frequency = [1 / self._scenario.lines[line].headway_s for line, _ in calls]
            for member, own in zip(calls, frequency, strict=True):
                self.mixes.append((len(self.calls), member, own / sum(frequency)))
            self.calls.append(calls)
            self.homes.append(call)
        queue, first_mix = self._shared.get(calls, (call[0] * self._width + call[1],) * 2)
        return queue, [Ride(first_mix + i, line, end) for i, ((line, _), end) in enumerate(ends.items())]

    @functools.cached_property
    def connections(self) -> dict[Connection, float]:
        """In order, with the passengers per second who usually take each."""
        return {
            connection: sum(rate * self.mixes[mix][2] for mix, rate in self._changing[connection].items())
            for connection in sorted(self._changing)
        }

    @functools.cached_property
    def columns(self) -> list[int]:
        """Where each connection's feeder line counts its passengers."""
        by_line = itertools.groupby(self.connections, key=lambda connection: connection.source[0])
        return [self._width + i for _, group in by_line for i, _ in enumerate(group)]

    @functools.cached_property
    def _riders(self) -> np.ndarray:
        """Passengers per second by [mix, kind, column], were the mix's call to take the whole queue."""
        spare = round_up(max(self.columns, default=self._width - 1) + 1 - self._width)
        riders = np.zeros((len(self.mixes), 2, self._width + spare))
        riders[tuple(np.array(list(self._legs)).T)] = list(self._legs.values())
        stops = riders[..., : self._width]
        stops[:] = np.cumsum(stops[..., ::-1], axis=-1)[..., ::-1]
        stops *= np.arange(self._width) > np.array([stop for _, (_, stop), _ in self.mixes])[:, None, None]
        for connection, column in zip(self.connections, self.columns, strict=True):
            for mix, rate in self._changing[connection].items():
                riders[mix, 0, column] = rate
        return riders

    def usual_riders(self) -> np.ndarray:
        """Passengers per second by [line, stop, kind, column], when lines share queues by their frequency."""
        lines = len(self._scenario.lines)
        own = lines * self._width
        riders = self._riders[:own].reshape(lines, self._width, 2, -1).copy()
        for (_, call, share), mix in zip(self.mixes[own:], self._riders[own:], strict=True):
            riders[call] += share * mix
        return riders

    def extra_walks(self) -> np.ndarray:
        """By [line, stop], the mean of `Demand.extra_walk_s` over the journeys that usually begin on a bus there."""
        walked, people = np.zeros((2, len(self._scenario.lines), self._width))
        if any(self._walked.values()):
            rates = np.bincount([queue for queue, _ in self.sources], list(self.sources.values()), len(self.calls))
            for queue, call, share in self.mixes:
                walked[call] += share * self._walked.get(queue, 0)
                people[call] += share * rates[queue]
        return walked / np.maximum(people, 1e-30)

    @property
    def empty(self) -> int:
        """The number of a queue that nobody joins, which padding names."""
        return len(self.calls)

    def members(self) -> Table[MemberRow]:
        """By [line, stop, member], the queues that each call serves. Its own comes first."""
        by_call = defaultdict(list)
        for mix, (queue, call, _) in enumerate(self.mixes):
            by_call[call].append((queue, mix))
        members = np.zeros((len(self._scenario.lines), self._width, max(map(len, by_call.values())), 2))
        members[..., 0] = self.empty
        for call, rows in by_call.items():
            members[*call, : len(rows)] = rows
        return Table.of(host_row(MemberRow, *np.moveaxis(members, -1, 0)))

    def mix_table(self) -> np.ndarray:
        """`PassengerArrays.mixes`."""
        mixes = as_shares(self._riders)
        return np.pad(mixes, [(0, round_up(len(mixes)) - len(mixes)), (0, 0), (0, 0)])


def boarding_rate(riders: np.ndarray) -> np.ndarray:
    """The first stop's column after boarding holds everyone, and no column holds more."""
    return riders.max(axis=-1)


def as_shares(riders: np.ndarray) -> np.ndarray:
    return riders / np.maximum(boarding_rate(riders), 1e-30)[..., None]
