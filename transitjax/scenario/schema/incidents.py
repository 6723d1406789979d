"""Which trip an incident befalls, and whether it could happen."""

from collections.abc import Iterator
from typing import NamedTuple

from transitjax.files.times import format_time
from transitjax.scenario.schema.parts import Incident, Line, ScenarioParts, Trip
from transitjax.scenario.schema.record import Place, RecordError

MAX_INCIDENTS = 50
# By kind, the optional columns that it needs. It takes no others.
_NEEDS = {
    "cancellation": ("line", "departure"),
    "breakdown": ("line", "departure"),
    "blockage": ("end", "line", "sequence"),
}
# Seconds. Departures are compared to the second.
_SAME_START = 0.5
# A late trip may take this many times its published or its running time.
_SLOW = 1.5


class Struck(NamedTuple):
    line: Line
    trip: Trip
    """On a line that runs at a headway, it has only its departure."""


def nearest_trip(scenario: ScenarioParts, line: Line, departure: float) -> Trip:
    if line.trips:
        return min(line.trips, key=lambda trip: abs(trip.departure - departure))
    first = scenario.start + line.offset_s
    start = first + line.headway_s * round((departure - first) / line.headway_s)
    return Trip(departure=start if start >= 0 else start + line.headway_s)


def struck_by(scenario: ScenarioParts, incident: Incident) -> Struck:
    """For a cancellation or a breakdown."""
    line = next(line for line in scenario.lines if line.line == incident.line)
    return Struck(line, nearest_trip(scenario, line, incident.departure or 0))


def in_words(incident: Incident) -> str:
    start, trip = format_time(incident.start), f"the {format_time(incident.departure or 0)} of line {incident.line}"
    match incident.kind:
        case "cancellation":
            return f"At {start}, {trip} is cancelled"
        case "breakdown":
            return f"At {start}, the bus that runs {trip} breaks down"
    end = format_time(incident.end or 0)
    return f"From {start} to {end}, line {incident.line} is blocked after its stop {incident.sequence}"


def check_incidents(scenario: ScenarioParts) -> None:
    if (count := len(scenario.incidents)) > MAX_INCIDENTS:
        raise RecordError(("incidents",), f"{count:,} incidents is past the limit of {MAX_INCIDENTS}; drop some")
    lines, seen = {line.line: line for line in scenario.lines}, set()
    for i, incident in enumerate(scenario.incidents):
        place = "incidents", i
        _check_columns(incident, place)
        if (line := lines.get(incident.line or "")) is None:
            fault = f"there is no line {incident.line!r}; use one of {', '.join(list(lines)[:12])}"
            raise RecordError((*place, "line"), fault)
        if incident.kind == "blockage":
            _check_blockage(incident, line, place)
            continue
        trip = _checked_trip(scenario, incident, line, place)
        is_vehicle = incident.kind == "breakdown" and trip.block is not None
        if (name := (incident.kind, trip.block if is_vehicle else (line.line, trip.departure))) in seen:
            what = f"the vehicle of block {trip.block!r}" if is_vehicle else "this trip"
            raise RecordError((*place, "departure"), f"{what} has a {incident.kind} in an earlier row; keep one")
        seen.add(name)


def _check_columns(incident: Incident, place: Place) -> None:
    needed = _NEEDS[incident.kind]
    for column in ("end", "line", "departure", "sequence"):
        if (getattr(incident, column) is None) == (column in needed):
            fault = "is missing" if column in needed else "must be empty"
            raise RecordError((*place, column), f"{fault}; a {incident.kind} has start, {', '.join(needed)}")


def _check_blockage(incident: Incident, line: Line, place: Place) -> None:
    if (incident.end or 0) <= incident.start:
        raise RecordError((*place, "end"), "the blockage ends before it starts; past midnight, write it like 25:00")
    if (incident.sequence or 0) >= len(line.stops):
        raise RecordError(
            (*place, "sequence"),
            f"no link leaves stop {incident.sequence} of line {line.line!r}; give a number up to {len(line.stops) - 1}",
        )


def _checked_trip(scenario: ScenarioParts, incident: Incident, line: Line, place: Place) -> Trip:
    departure = incident.departure or 0
    trip = nearest_trip(scenario, line, departure)
    if abs(trip.departure - departure) > _SAME_START:
        raise RecordError(
            (*place, "departure"),
            f"line {line.line!r} has no trip at {format_time(departure)}; "
            f"the nearest leaves at {format_time(round(trip.departure))}",
        )
    if sum(abs(each.departure - departure) <= _SAME_START for each in line.trips) > 1:
        raise RecordError(
            (*place, "departure"),
            f"several trips of line {line.line!r} leave at {format_time(departure)}; move one a second in trips.csv",
        )
    return trip


def incident_doubts(scenario: ScenarioParts) -> Iterator[tuple[Place, str]]:
    for i, incident in enumerate(scenario.incidents):
        if not _touches_window(scenario, incident):
            yield (
                ("incidents", i),
                f"this {incident.kind} touches no trip that starts from {format_time(scenario.start)} until "
                f"{format_time(scenario.end)}, so it will hardly show; check its times, or widen the window",
            )


def _touches_window(scenario: ScenarioParts, incident: Incident) -> bool:
    def is_measured(trip: Trip) -> bool:
        return scenario.start <= trip.departure < scenario.end

    def running_s(line: Line, stops: int) -> float:
        return sum((stop.run_mean_s or 0) + scenario.dwell.door_s for stop in line.stops[:stops])

    line, trip = struck_by(scenario, incident)
    if incident.kind == "cancellation":
        return is_measured(trip)
    if incident.kind == "blockage":
        there = running_s(line, (incident.sequence or 1) - 1)
        starts = [each.departure for each in line.trips if is_measured(each)] if line.trips else None
        first, last = (scenario.start, scenario.end) if starts is None else (min(starts or [1e9]), max(starts or [0]))
        return first + there < (incident.end or 0) and incident.start < last + _SLOW * there + line.headway_s / 2
    trips = [Struck(line, trip)]
    if trip.block is not None:
        trips = [Struck(other, each) for other in scenario.lines for each in other.trips if each.block == trip.block]
    return any(
        is_measured(each) and incident.start < each.departure + _SLOW * running_s(other, len(other.stops))
        for other, each in trips
    )


def carried_over(old: ScenarioParts, new: ScenarioParts) -> list[Incident]:
    """The incidents of one scenario, for an edit of it: on the nearest trip, and at the last stop that is left."""
    lines, found = {line.line: line for line in new.lines}, []
    for incident in old.incidents:
        before, line = struck_by(old, incident).line, lines[incident.line or ""]
        if incident.sequence is not None:
            kept, left = 0, iter(line.stops)
            upcoming = next(left)
            for stop in before.stops[: incident.sequence]:
                if stop.stop == upcoming.stop:
                    kept, upcoming = kept + 1, next(left, upcoming)
            found.append(incident.replace(sequence=min(max(kept, 1), len(line.stops) - 1)))
        else:
            departure = nearest_trip(new, line, incident.departure or 0).departure
            later = departure - (incident.departure or 0)
            found.append(incident.replace(departure=departure, start=max(incident.start + later, 0)))
    return found
