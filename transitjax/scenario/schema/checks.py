"""Checks that span records, and the size limits."""

import zoneinfo
from functools import cache

import numpy as np

from transitjax.scenario.schema.incidents import check_incidents
from transitjax.scenario.schema.parts import Demand, Line, Period, ScenarioParts
from transitjax.scenario.schema.periods import break_times, factor_grid
from transitjax.scenario.schema.record import Place, RecordError
from transitjax.scenario.schema.timetable_checks import check_timetable

MAX_LINES = 1000
MAX_STOPS = 250
MAX_FLOWS = 2_000_000
MAX_HOURS = 48
MAX_BREAKS = 200
MAX_VISITS = 5_000_000
"""In a day, with warm-up."""
MAX_CONNECTIONS_AT_STOP = 64
MAX_TRIP_HOURS = 12

LINK = ("distance_m", "run_mean_s", "run_sd_s")


def check_scenario(scenario: ScenarioParts) -> None:
    _check_sizes(scenario)
    _check_timezone(scenario.timezone)
    lengths: dict[str, int] = {}
    for i, line in enumerate(scenario.lines):
        if line.line in lengths:
            raise RecordError(("lines", i, "line"), f"{line.line!r} is listed twice; give each line its own id")
        _check_line(line, ("lines", i))
        lengths[line.line] = len(line.stops)
    for i, flow in enumerate(scenario.demand):
        _check_flow(flow, ("demand", i), lengths)
    for table in ("factors", "disruptions"):
        for i, period in enumerate(getattr(scenario, table)):
            _check_period(period, (table, i), lengths)
    check_timetable(scenario)
    check_incidents(scenario)
    _check_service(scenario)
    _check_connections(scenario)
    _check_dwell(scenario)


def _within(place: Place, count: float, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise RecordError(place, f"{count:,.0f} {what} is past the limit of {limit:,}; {remedy}")


def _check_sizes(scenario: ScenarioParts) -> None:
    if scenario.end <= scenario.start:
        raise RecordError(("end",), "is not after start; past midnight, write it like 25:00")
    if not scenario.lines:
        raise RecordError(("lines",), "there are no lines; add one")
    if not any(flow.per_hour > 0 for flow in scenario.demand):
        raise RecordError(("demand",), "nobody travels; add a flow with per_hour above 0")
    _within(("end",), (scenario.end - scenario.start) / 3600, MAX_HOURS, "hours", "shorten the window")
    _within(("lines",), len(scenario.lines), MAX_LINES, "lines", "split the network")
    _within(("demand",), len(scenario.demand), MAX_FLOWS, "flows", "merge or drop the smallest")
    breaks = len(break_times(scenario.factors + scenario.disruptions))
    table = "factors" if scenario.factors else "disruptions"
    _within((table,), breaks, MAX_BREAKS, "different start and end times", "use longer periods")


_timezones = cache(zoneinfo.available_timezones)


def _check_timezone(name: str | None) -> None:
    # Only live advice needs the zone, so a machine without the zone database still simulates.
    if name is not None and _timezones() and name not in _timezones():
        raise RecordError(("timezone",), f"{name!r} is not a time zone; write it like Europe/Zurich")


def _check_line(line: Line, place: Place) -> None:
    if len(line.stops) < 2:
        raise RecordError((*place, "line"), f"{line.line!r} has fewer than two stops; list its stops")
    _within((*place, "line"), len(line.stops), MAX_STOPS, "stops", "split the line")
    for i, stop in enumerate(line.stops[:-1]):
        for column in LINK:
            if getattr(stop, column) is None:
                raise RecordError(
                    (*place, "stops", i, column), "is missing; only a line's last stop has no link, so fill it in"
                )
    hours = sum(stop.run_mean_s or 0 for stop in line.stops[:-1]) / 3600
    _within((*place, "line"), hours, MAX_TRIP_HOURS, "hours of running per trip", "give run_mean_s in seconds")


def _check_stop_number(place: Place, line: str, number: int, lengths: dict[str, int]) -> None:
    if number > lengths[line]:
        raise RecordError(place, f"line {line!r} has no stop {number}; use a sequence number up to {lengths[line]}")


def _check_line_id(place: Place, line: str, lengths: dict[str, int]) -> None:
    if line not in lengths:
        raise RecordError(place, f"there is no line {line!r}; use one of {', '.join(list(lengths)[:12])}")


def _check_flow(flow: Demand, place: Place, lengths: dict[str, int]) -> None:
    legs = [("line", "origin", "destination")]
    onward = ("to_line", "to_origin", "to_destination")
    if flow.walk_s or any(getattr(flow, column) is not None for column in onward):
        legs.append(onward)
    for columns in legs:
        line, origin, destination = values = [getattr(flow, column) for column in columns]
        if None in values:
            raise RecordError(
                (*place, columns[values.index(None)]), f"is missing; a transfer needs {', '.join(onward)}"
            )
        _check_line_id((*place, columns[0]), line, lengths)
        _check_stop_number((*place, columns[1]), line, origin, lengths)
        _check_stop_number((*place, columns[2]), line, destination, lengths)
        if destination <= origin:
            raise RecordError(
                (*place, columns[2]),
                f"stop {destination} is not after the origin, stop {origin}; swap them or use the opposite line",
            )
    if (flow.to_line, flow.to_origin) == (flow.line, flow.destination):
        raise RecordError((*place, "to_line"), "this transfer boards where it alights; make it one direct flow")


def _check_period(period: Period, place: Place, lengths: dict[str, int]) -> None:
    if period.end <= period.start:
        raise RecordError((*place, "end"), "is not after start; past midnight, write it like 25:00")
    if period.line is not None:
        _check_line_id((*place, "line"), period.line, lengths)
    for column in ("first_stop", "last_stop"):
        if (number := getattr(period, column)) is not None:
            if period.line is None:
                raise RecordError((*place, "line"), f"is missing; {column} needs a line")
            _check_stop_number((*place, column), period.line, number, lengths)
    if period.last_stop is not None and period.last_stop < (period.first_stop or 1):
        raise RecordError((*place, "last_stop"), "is before first_stop; swap them")


def _check_service(scenario: ScenarioParts) -> None:
    visits = 0.0
    window = scenario.end - scenario.start
    for line in scenario.lines:
        if line.trips:
            trips = float(sum(scenario.start <= trip.departure < scenario.end for trip in line.trips))
        else:
            trips = max(0.0, np.ceil((window - line.offset_s % line.headway_s) / line.headway_s))
        visits += trips * len(line.stops)
    if not visits:
        raise RecordError(("start",), "no trip starts between start and end; widen the window")
    _within(("end",), visits, MAX_VISITS, "measured stop visits", "shorten the window or drop lines")


def _check_connections(scenario: ScenarioParts) -> None:
    met: dict[tuple[object, ...], set[tuple[object, ...]]] = {}
    for i, flow in enumerate(scenario.demand):
        if flow.to_line is not None:
            source, target = (flow.line, flow.destination), (flow.to_line, flow.to_origin)
            for key in (("from", *source), ("to", *target)):
                met.setdefault(key, set()).add((*source, *target, flow.walk_s or 0))
                place = ("demand", i, "to_line")
                _within(place, len(met[key]), MAX_CONNECTIONS_AT_STOP, "connections at a stop", "drop the smallest")


def _check_dwell(scenario: ScenarioParts) -> None:
    """A queue that grows as fast as it boards never clears, and the dwell has no solution."""
    index = {line.line: i for i, line in enumerate(scenario.lines)}
    stops = max(len(line.stops) for line in scenario.lines)
    per_hour = np.zeros((len(index), stops))
    for flow in scenario.demand:
        per_hour[index[flow.line], flow.origin - 1] += flow.per_hour
        if flow.to_line is not None and flow.to_origin is not None:
            per_hour[index[flow.to_line], flow.to_origin - 1] += flow.per_hour
    per_hour *= factor_grid(scenario, scenario.factors + scenario.disruptions, stops)[:, :, 0].max(axis=-1)
    line, stop = np.unravel_index(per_hour.argmax(), per_hour.shape)
    if per_hour[line, stop] * scenario.dwell.boarding_s >= 3600:
        here = (scenario.lines[line].line, stop + 1)
        flows = [
            (flow.per_hour, i)
            for i, flow in enumerate(scenario.demand)
            if here in ((flow.line, flow.origin), (flow.to_line, flow.to_origin))
        ]
        raise RecordError(
            ("demand", max(flows)[1], "per_hour"),
            f"{per_hour[line, stop]:,.0f} passengers an hour reach stop {here[1]} of line {here[0]!r}, and at "
            f"{scenario.dwell.boarding_s:g} s each no dwell could serve them; lower the demand or boarding_s",
        )
