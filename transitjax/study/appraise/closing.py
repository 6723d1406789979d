"""Closed stops. Buses pass them, and their passengers walk along the route to the nearest that is open."""

import bisect
import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from transitjax.errors import InputError
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Demand, Line, Period
from transitjax.study.appraise.names import unknown_stop

_LONGEST_TRANSFER_WALK_S = 3600


class _Leg(NamedTuple):
    """A ride between two open stops, by their new sequence numbers, and the metres that are walked at each end."""

    origin: int
    destination: int
    before_m: float
    after_m: float


class _Thinned:
    """One line, and which of its stops stay open."""

    def __init__(self, line: Line, closed: Collection[str]) -> None:
        self.line, self.kept = line, [i for i, stop in enumerate(line.stops) if stop.stop not in closed]
        self._metres = [0.0, *itertools.accumulate(stop.distance_m or 0 for stop in line.stops[:-1])]
        for end in (line.stops[0], line.stops[-1]):
            if end.stop in closed:
                raise InputError(f"stop {end.stop!r} is a terminal of line {line.line!r}, so it cannot be closed")

    def _neighbours(self, sequence: int) -> dict[int, float]:
        """By new sequence number, the walk to the open stop on either side. An open stop is its own only neighbour."""
        places = {bisect.bisect_right(self.kept, sequence - 1) - 1, bisect.bisect_left(self.kept, sequence - 1)}
        return {place + 1: abs(self._metres[self.kept[place]] - self._metres[sequence - 1]) for place in sorted(places)}

    def legs(self, origin: int, destination: int) -> list[_Leg]:
        """The rides with the least walking. Everyone still rides, so that each option counts the same journeys."""
        ends = itertools.product(self._neighbours(origin).items(), self._neighbours(destination).items())
        legs = [_Leg(start, end, before, after) for (start, before), (end, after) in ends if start < end]
        least = min(leg.before_m + leg.after_m for leg in legs)
        return [leg for leg in legs if leg.before_m + leg.after_m < least + 1e-6]

    def stop_id(self, new_sequence: int) -> str:
        return self.line.stops[self.kept[new_sequence - 1]].stop

    def without_them(self, saving_s: float) -> Line:
        stops = []
        for before, here, after in zip([-1, *self.kept], self.kept, [*self.kept[1:], self.kept[-1] + 1], strict=False):
            links, passed = self.line.stops[here:after], self.line.stops[before + 1 : here]
            stops.append(links[0])
            if len(links) > 1:
                mean = sum(link.run_mean_s or 0 for link in links)
                stops[-1] = stops[-1].replace(
                    distance_m=sum(link.distance_m or 0 for link in links),
                    run_mean_s=max(mean - saving_s * (len(links) - 1), mean / 2),
                    run_sd_s=math.hypot(*(link.run_sd_s or 0 for link in links)),
                )
            # A timepoint moves on to the next open stop, so that closing it does not also remove its control.
            if any(stop.timepoint for stop in passed) and here != self.kept[-1]:
                stops[-1] = stops[-1].replace(timepoint=True, control=any(s.control for s in (*passed, links[0])))
        trips = [
            trip.replace(scheduled_s=[trip.scheduled_s[i] for i in self.kept if i < len(trip.scheduled_s)])
            for trip in self.line.trips
        ]
        return self.line.replace(stops=stops, trips=trips)

    def period(self, period: Period) -> Period:
        """A closed stop's factors go to the open one before it, whose link now passes it."""
        numbers = {name: getattr(period, name) for name in ("first_stop", "last_stop")}
        return period.replace(**{name: n and bisect.bisect_left(self.kept, n) for name, n in numbers.items()})


def without_stops(scenario: Scenario, closed: Collection[str], *, saving_s: float, walking_kmh: float) -> Scenario:
    """The published times that are left stay as they were."""
    known = {stop.stop for line in scenario.lines for stop in line.stops}
    for name in closed:
        if name not in known:
            raise unknown_stop(name, list(scenario.lines))
    lines, closed = {line.line: _Thinned(line, set(closed)) for line in scenario.lines}, set(closed)
    alike: dict[tuple[Any, ...], list[Demand]] = defaultdict(list)
    for flow in (moved for old in scenario.demand for moved in _moved(old, lines, 3.6 / walking_kmh)):
        alike[tuple(value for name, value in flow if name not in ("per_hour", "extra_walk_s"))].append(flow)

    def renumbered(periods: tuple[Period, ...]) -> list[Period]:
        return [period if period.line is None else lines[period.line].period(period) for period in periods]

    return scenario.replace(
        lines=[line.without_them(saving_s) for line in lines.values()],
        demand=list(map(_together, alike.values())),
        factors=renumbered(scenario.factors),
        disruptions=renumbered(scenario.disruptions),
    )


def _moved(flow: Demand, lines: dict[str, _Thinned], seconds_per_metre: float) -> Iterator[Demand]:
    """Where two ways are equally short, the passengers split evenly."""
    line = lines[flow.line]
    firsts = line.legs(flow.origin, flow.destination)
    if flow.to_line is None or flow.to_origin is None or flow.to_destination is None:
        for leg in firsts:
            walk_s = flow.extra_walk_s + seconds_per_metre * (leg.before_m + leg.after_m)
            share = flow.per_hour / len(firsts)
            yield flow.replace(origin=leg.origin, destination=leg.destination, per_hour=share, extra_walk_s=walk_s)
        return

    onward = lines[flow.to_line]
    # Two buses that now meet at one stop are no further apart than before.
    ways = {
        (first, second): 0
        if line.stop_id(first.destination) == onward.stop_id(second.origin)
        else first.after_m + second.before_m
        for first, second in itertools.product(firsts, onward.legs(flow.to_origin, flow.to_destination))
    }
    best = [pair for pair, between_m in ways.items() if between_m == min(ways.values())]
    for first, second in best:
        between_s = seconds_per_metre * ways[first, second]
        moved = flow.replace(
            origin=first.origin,
            destination=first.destination,
            to_origin=second.origin,
            to_destination=second.destination,
            per_hour=flow.per_hour / len(best),
            walk_s=min((flow.walk_s or 0) + between_s, _LONGEST_TRANSFER_WALK_S) if between_s else flow.walk_s,
            extra_walk_s=flow.extra_walk_s + seconds_per_metre * (first.before_m + second.after_m),
        )
        if (flow.to_line, second.origin) == (flow.line, first.destination):
            # They would now board the bus that they came on, so they stay on it.
            direct = dict.fromkeys(("to_line", "to_origin", "to_destination", "walk_s"))
            moved = moved.replace(destination=second.destination, **direct)
        yield moved


def _together(flows: list[Demand]) -> Demand:
    """Flows that now make the same ride, with their mean walk."""
    if len(flows) == 1:
        return flows[0]
    people = sum(flow.per_hour for flow in flows)
    walked = sum(flow.per_hour * flow.extra_walk_s for flow in flows)
    return flows[0].replace(per_hour=people, extra_walk_s=walked / people if people else 0)
