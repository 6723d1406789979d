"""What the reference simulator works out from a scenario before a day begins: trips, published times and choices."""

import functools
import itertools
import math
from dataclasses import dataclass


def service_time(dwell, boarders, alighters):
    on, off = boarders * dwell.boarding_s, alighters * dwell.alighting_s
    return dwell.door_s + (on + off if dwell.doors == "shared" else max(on, off))


def factor(periods, name, line, stop, time):
    return math.prod(
        getattr(period, name)
        for period in periods
        if period.start <= time < period.end
        and period.line in (None, line)
        and (period.first_stop or 1) <= stop + 1 <= (period.last_stop or math.inf)
    )


def choices(scenario, line, origin, destination):
    """{(line, boarding stop): alighting stop} for a leg. Stops are numbered from 0."""
    found = {(line, origin): destination}
    if scenario.passengers.choice == "first-bus":
        own = next(spec for spec in scenario.lines if spec.line == line)
        limit = sum(stop.run_mean_s for stop in own.stops[origin:destination]) + own.headway_s / 2
        for spec in scenario.lines:
            ids = [stop.stop for stop in spec.stops]
            wanted = own.stops[origin].stop, own.stops[destination].stop
            places = ([i for i, each in enumerate(ids) if each == stop] if stop in ids else [] for stop in wanted)
            for a, b in itertools.product(*places):
                if a < b and sum(stop.run_mean_s for stop in spec.stops[a:b]) <= limit:
                    found.setdefault((spec.line, a), b)
    return found


_LATEST = [None, None]


def _known_choices(scenario):
    """`choices`, remembered for as long as the scenario stays the same."""
    if _LATEST[0] is not scenario:
        _LATEST[:] = scenario, functools.cache(functools.partial(choices, scenario))
    return _LATEST[1]


@dataclass
class Published:
    planned: float
    block: str | None
    due_in: list
    due_out: list
    given: bool


class Plan:
    """A line's usual times from a trip's start, and its trips as published."""

    def __init__(self, scenario, spec):
        self.scenario, self.spec, count = scenario, spec, len(spec.stops)
        headways = {line.line: line.headway_s for line in scenario.lines}
        self.boarding_rate, alighting_rate = [0.0] * count, [0.0] * count
        known = _known_choices(scenario)
        for flow in scenario.demand:
            legs = [(flow.line, flow.origin, flow.destination), (flow.to_line, flow.to_origin, flow.to_destination)]
            for line, origin, destination in legs[: 1 + (flow.to_line is not None)]:
                rides = known(line, origin - 1, destination - 1)
                for (taken, on), off in rides.items():
                    if taken == spec.line:
                        rate = flow.per_hour / 3600 / spec.headway_s / sum(1 / headways[each] for each, _ in rides)
                        self.boarding_rate[on] += rate
                        alighting_rate[off] += rate
        self.due_in, self.due_out, clock = [], [], 0.0
        for stop, on, off in zip(spec.stops, self.boarding_rate, alighting_rate, strict=True):
            self.due_in.append(clock)
            clock += service_time(scenario.dwell, on * spec.headway_s, off * spec.headway_s)
            self.due_out.append(clock)
            clock += stop.run_mean_s or 0

    def trips(self, margin):
        """Every listed trip, and others from `margin` before the window to `margin` after it, in order."""
        scenario, spec = self.scenario, self.spec
        headway, first, last = spec.headway_s, scenario.start - margin, scenario.end + margin
        listed = sorted(trip.departure for trip in spec.trips)
        if not listed:
            origin = scenario.start + spec.offset_s
            steps = range(math.floor((first - origin) / headway), math.ceil((last - origin) / headway))
            return [self.publish(origin + step * headway) for step in steps]
        earlier = [listed[0] - step * headway for step in range(1, int((listed[0] - first) / headway) + 1)]
        later = [listed[-1] + step * headway for step in range(1, int((last - listed[-1]) / headway) + 1)]
        added = [] if spec.whole_service else [t for t in earlier + later if not scenario.start <= t < scenario.end]
        trips = [self.publish(trip.departure, trip.block, trip.scheduled_s) for trip in spec.trips]
        return sorted(trips + [self.publish(start) for start in added], key=lambda trip: trip.planned)

    def publish(self, start, block=None, own=()):
        """It takes a time at every stop, or at none."""
        stops, door, due_in, due_out, clock = self.spec.stops, self.scenario.dwell.door_s, [], [], start
        given = [stop.scheduled_s if time is None else time for stop, time in itertools.zip_longest(stops, own)]
        for i, stop in enumerate(stops):
            at = self.scenario.factors, self.spec.line, i
            dwell = door + (self.due_out[i] - self.due_in[i] - door) * factor(at[0], "demand_factor", *at[1:], clock)
            if given[i] is not None:
                clock = start + given[i] - dwell * (i < len(stops) - 1)
            due_in.append(clock)
            due_out.append(clock := clock + dwell)
            clock += (stop.run_mean_s or 0) * factor(at[0], "running_factor", *at[1:], clock)
        return Published(start, block, due_in, due_out, given[0] is not None)
