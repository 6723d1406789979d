"""Every trip that a scenario knows, laid on its lines: those that it lists, and those of its feed's other days."""

import dataclasses
import difflib
import functools
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from transitjax.scenario.arrays.published import Publisher
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line
from transitjax.scenario.storage.live_timetable import LiveTimetable, StopPattern

DAY = 24 * 3600


@dataclasses.dataclass(frozen=True, eq=False)
class Course:
    """How a trip runs along a line. A short trip is timed as if it came from the line's first stop."""

    line: int
    due: np.ndarray
    """By stop: from that start to the published departure, or the arrival at the last stop."""
    numbers: dict[int, int]
    """The stop that each `stop_sequence` means."""
    first: int
    last: int
    passed: frozenset[int] = frozenset()
    """Stops between those two that it does not serve."""
    lead: float = 0.0
    """From that start to its own."""
    leaves_line: bool = False
    """Whether it also serves stops that the line lacks."""
    waits: dict[int, float] = dataclasses.field(default_factory=dict)
    """By stop, how long before its departure the trip is due to arrive, where the two differ."""
    unamended: "Course | None" = None
    """What it was, if a dispatcher has changed it."""


class Plan(NamedTuple):
    """A trip on any day."""

    course: Course
    departure: float
    trip: str = ""
    service: str | None = None
    """None runs every day."""
    block: str | None = None
    deadhead: float = 0.0
    listed: bool = True
    """False where it only continues the line's headway."""


def daily_plans(scenario: Scenario, service: np.ndarray) -> list[list[Plan]]:
    """By line: the scenario's own trips, continued at the headway to fill a day. `service` is by [line, stop]."""
    publisher, plans = Publisher(scenario, service), []
    margin = max(DAY - (scenario.end - scenario.start), 0) / 2
    for i, line in enumerate(scenario.lines):
        trips = sorted(line.trips, key=lambda trip: trip.departure)
        ends = [trips[0].departure, trips[-1].departure] if trips else [scenario.start + line.offset_s] * 2
        earlier = np.arange(ends[0] - line.headway_s * bool(trips), scenario.start - margin, -line.headway_s)
        later = np.arange(ends[1] + line.headway_s, scenario.end + margin - line.headway_s / 2, line.headway_s)
        starts = np.concatenate([[trip.departure for trip in trips], earlier, later])
        times = publisher.times(i, starts - scenario.start)
        due = np.column_stack([times.departure[:, :-1], times.arrival[:, -1]])
        numbers = {k + 1 if stop.stop_sequence is None else stop.stop_sequence: k for k, stop in enumerate(line.stops)}
        courses = [Course(i, row, numbers, 0, len(row) - 1) for row in due]
        own = [
            Plan(course, trip.departure, trip.trip or "", None, trip.block, trip.deadhead_s)
            for course, trip in zip(courses, trips, strict=False)
        ]
        others = zip(courses[len(own) :], starts[len(own) :].tolist(), strict=True)
        plans.append(own + [Plan(course, start, listed=False) for course, start in others])
    return plans


def feed_plans(scenario: Scenario, feed: LiveTimetable, daily: list[list[Plan]]) -> tuple[list[Plan], set[str]]:
    """The feed's trips, and the ids of those that fit no line. What the scenario says of a trip comes first."""
    listed = [plan for plans in daily for plan in plans if plan.listed]
    by_id, repeats = {plan.trip: plan for plan in listed}, Counter(plan.trip for plan in listed)
    hours = [_hours(line, scenario) for line in scenario.lines]
    by_route = defaultdict(list)
    for i, each in enumerate(scenario.lines):
        by_route[each.route_id].append((i, each))
    fits = [_fits(pattern, by_route[pattern.route], feed.stations) for pattern in feed.patterns]

    waits = {(timing, place): float(seconds) for timing, place, seconds in feed.waits}

    @functools.cache
    def course(timing: int, line: int) -> Course:
        pattern, times = feed.timings[timing]
        found = _course(daily[line][0].course, feed.patterns[pattern], fits[pattern][line], np.array(times, float))
        at_stops = {stop: waits[timing, call] for stop, call in fits[pattern][line].tolist() if (timing, call) in waits}
        return dataclasses.replace(found, waits=at_stops)

    plans, strangers = [], set()
    for trip, service, timing, block, starts in feed.trips:
        lines, own = fits[feed.timings[timing].pattern], by_id.get(trip)
        if not lines:
            strangers.add(trip)
            continue
        for start in starts:
            line = min(lines, key=lambda line: max(hours[line][0] - start, start - hours[line][1]))
            if own is None or own.course.line not in lines or len(starts) > 1 or repeats[trip] > 1:
                plans.append(Plan(course(timing, line), start, trip, service, block))
                continue
            fed = course(timing, own.course.line)
            moved = (own.departure - start + DAY / 2) % DAY - DAY / 2
            # The scenario has yesterday's late trips on today's clock, an hour out if that changed in the night.
            moved *= start < DAY or abs(moved) != 3600
            edited = dataclasses.replace(fed, due=own.course.due) if not fed.lead else fed
            plans.append(Plan(edited, start + moved, trip, service, block or own.block, own.deadhead))
    known = {trip.trip for trip in feed.trips}
    fed_lines = {plan.course.line for plan in plans}
    for line, own_plans in enumerate(daily):
        if line not in fed_lines:
            plans += own_plans
        elif any(plan.trip in known for plan in own_plans):
            # Beside the feed's own, other trips were added by hand. Alone, they are the same service from records.
            plans += [plan for plan in own_plans if plan.listed and plan.trip not in known]
    return plans, strangers


def _hours(line: Line, scenario: Scenario) -> tuple[float, float]:
    departures = [trip.departure for trip in line.trips]
    return min(departures, default=scenario.start), max(departures, default=scenario.end)


def _fits(pattern: StopPattern, lines: list[tuple[int, Line]], stations: dict[str, str]) -> dict[int, np.ndarray]:
    """The lines that share the most stops with a pattern. For each, the pairs of its stop and the pattern's."""
    places, found = [stations.get(stop, stop) for stop in pattern.stops], {}
    for i, line in lines:
        if None in (line.direction_id, pattern.direction) or line.direction_id == pattern.direction:
            matcher = difflib.SequenceMatcher(None, [stop.place for stop in line.stops], places, autojunk=False)
            pairs = [(a + step, b + step) for a, b, size in matcher.get_matching_blocks() for step in range(size)]
            same_bays = sum(line.stops[a].stop == pattern.stops[b] for a, b in pairs)
            found[i] = (len(pairs), -len(line.stops), same_bays), np.array(pairs)
    best = max((fit for fit, _ in found.values()), default=(0,))
    return {i: pairs for i, (fit, pairs) in found.items() if fit == best and fit[0] > 1}


def _course(usual: Course, pattern: StopPattern, pairs: np.ndarray, times: np.ndarray) -> Course:
    stops, calls = pairs.T
    given = np.isfinite(times[calls])
    # Where the trip has no time, it is as far from the usual ones as at the stops around.
    behind = np.maximum.accumulate(times[calls][given]) - usual.due[stops[given]]
    due = usual.due + (np.interp(usual.due, usual.due[stops[given]], behind) if given.any() else 0)
    lead = -due[0] if stops[0] or calls[0] else 0.0
    served = {stop for stop, call in pairs.tolist() if call not in pattern.passed}
    numbers = {pattern.sequences[call]: stop for stop, call in pairs.tolist()}
    first, last = int(stops[0]), int(stops[-1])
    passed = frozenset(range(first, last)) - served
    return Course(usual.line, due + lead, numbers, first, last, passed, lead, len(pairs) < len(pattern.stops))
