"""Checks that a published timetable, and its blocks, could be run."""

import itertools
from collections import defaultdict

from transitjax.files.times import format_time
from transitjax.scenario.schema.parts import Line, ScenarioParts, Trip
from transitjax.scenario.schema.record import Place, RecordError


def check_timetable(scenario: ScenarioParts) -> None:
    for i, line in enumerate(scenario.lines):
        if line.whole_service and not line.trips:
            raise RecordError(
                ("lines", i, "whole_service"), f"line {line.line!r} lists no trips; list them, or set this to 0"
            )
        _check_order(line, None, ("lines", i))
        for j, trip in enumerate(line.trips):
            if len(trip.scheduled_s) > len(line.stops):
                raise RecordError(
                    ("lines", i, "trips", j, "scheduled_s"),
                    f"has {len(trip.scheduled_s)} times for {len(line.stops)} stops; give at most one for each stop",
                )
            if trip.scheduled_s:
                _check_order(line, trip, ("lines", i, "trips", j))
    for block, trips in listed_blocks(scenario).items():
        _check_block(scenario, block, trips)


def listed_blocks(scenario: ScenarioParts) -> dict[str, list[tuple[int, int]]]:
    """Each block's trips in order of departure, as places in `scenario.lines` and in that line's `trips`."""
    blocks = defaultdict(list)
    for i, line in enumerate(scenario.lines):
        for j, trip in enumerate(line.trips):
            if trip.block is not None:
                blocks[trip.block].append((trip.departure, i, j))
    return {block: [(i, j) for _, i, j in sorted(trips)] for block, trips in blocks.items()}


def _check_order(line: Line, trip: Trip | None, place: Place) -> None:
    given = [(stop, time) for stop, time in enumerate(line.given_times(trip)) if time is not None]
    for (before, earlier), (stop, later) in itertools.pairwise(given):
        if later < earlier:
            if trip is None:
                place = (*place, "stops", stop, "scheduled_s")
            else:
                own = stop < len(trip.scheduled_s) and trip.scheduled_s[stop] is not None
                place = (*place, "scheduled_s", stop if own else before)
            raise RecordError(
                place,
                f"published times run backwards on line {line.line!r}, from {earlier:g} s at stop {before + 1} to "
                f"{later:g} s at stop {stop + 1}; count each from the trip's start",
            )


def _least_duration(line: Line, trip: Trip, pace: float) -> float:
    """To the last time that is given, and running alone from there, so that no level of demand makes it an error."""
    given = [(stop, time) for stop, time in enumerate(line.given_times(trip)) if time is not None]
    stop, time = given[-1] if given else (0, 0.0)
    return time + pace * sum(each.run_mean_s or 0 for each in line.stops[stop:-1])


def _check_block(scenario: ScenarioParts, block: str, trips: list[tuple[int, int]]) -> None:
    pace = min([1.0, *(period.running_factor for period in scenario.factors)])
    for (i, j), (k, m) in itertools.pairwise(trips):
        line, following = scenario.lines[i], scenario.lines[k].trips[m]
        trip = line.trips[j]
        end = trip.departure + _least_duration(line, trip, pace)
        if following.departure < end or following.departure == trip.departure:
            raise RecordError(
                ("lines", k, "trips", m, "block"),
                f"the trips of block {block!r} overlap: this one starts at {format_time(following.departure)}, and the "
                f"{format_time(trip.departure)} of line {line.line!r} runs until {format_time(round(end))}; "
                "give one of them another block or time",
            )
