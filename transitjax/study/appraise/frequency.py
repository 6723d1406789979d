"""Lines that run more or less often. New trips take the published times of the nearest of today's, and no block."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from transitjax.errors import InputError
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line, Trip
from transitjax.study.appraise.priority import street

Family = dict[int, int]
"""Lines that run the same link, each with the number of the stop at which that begins."""


def families(scenario: Scenario, lines: Sequence[int]) -> list[Family]:
    """Branches and short turns take turns on their common street, so their trips are spaced as one series."""
    found, left = [], list(lines)
    while left:
        users: dict[tuple[str, str], Family] = defaultdict(dict)
        for i in left:
            for link in range(len(scenario.lines[i].stops) - 1):
                users[street(scenario.lines[i], link)].setdefault(i, link)
        found.append(max(users.values(), key=len))
        left = [i for i in left if i not in found[-1]]
    return found


def _like(trip: Trip, departure: float) -> Trip:
    return Trip(departure=max(round(departure), 0), scheduled_s=trip.scheduled_s)


def _seconds_to(scenario: Scenario, line: Line, trip: Trip, stop: int) -> float:
    given = line.given_times(trip)[stop]
    return sum((each.run_mean_s or 0) + scenario.dwell.door_s for each in line.stops[:stop]) if given is None else given


def more_often(scenario: Scenario, family: Family, factor: float) -> dict[int, Line]:
    """The family's lines with `factor` times as many trips at every time of day, in the same order of branches."""
    lines = {i: scenario.lines[i] for i in family}
    passing = sorted(
        (trip.departure + _seconds_to(scenario, line, trip, family[i]), i, place)
        for i, line in lines.items()
        for place, trip in enumerate(line.trips)
    )
    trips = defaultdict(list)
    if passing:
        times = np.array([time for time, _, _ in passing])
        # The trip in the middle of the window keeps its time.
        anchor = int(np.abs(times - (scenario.start + scenario.end) / 2).argmin())
        steps = np.arange(-np.floor(anchor * factor), np.floor((len(times) - 1 - anchor) * factor) + 1)
        places = _ending_at(len(times) - 1, anchor + steps / factor, step=1 / factor)
        models = np.round(places).astype(int)
        # A branch's first and last trips set the hours in which its passengers come, so both are kept.
        for i in lines:
            own = [place for place, (_, line, _) in enumerate(passing) if line == i]
            for end in own[:1] + own[-1:]:
                models[np.abs(places - end).argmin()] = end
        for place, nearest in zip(places, models, strict=True):
            time, i, listed = passing[nearest]
            model = lines[i].trips[listed]
            trips[i].append(_like(model, model.departure + np.interp(place, range(len(times)), times) - time))
    return {
        i: line.replace(
            headway_s=line.headway_s / factor,
            offset_s=line.offset_s / factor,
            # A branch that runs only once or twice keeps a trip.
            trips=_in_order(trips[i] or [_like(trip, trip.departure) for trip in line.trips[:1]]),
        )
        for i, line in lines.items()
    }


def _ending_at(last: float, places: np.ndarray, step: float = 1) -> np.ndarray:
    """The day's last trip keeps its time, or some of its passengers would find no bus."""
    return np.append(places[:-1] if last - places[-1] < step / 2 else places, last)


def _in_order(trips: list[Trip]) -> list[Trip]:
    return sorted({trip.departure: trip for trip in trips}.values(), key=lambda trip: trip.departure)


def every(scenario: Scenario, line: Line, headway_s: float) -> Line:
    """At even gaps between the scenario's start and its end. At other hours, today's gaps change in proportion."""
    if not line.trips:
        return line.replace(headway_s=headway_s, offset_s=line.offset_s * headway_s / line.headway_s)
    old = sorted(line.trips, key=lambda trip: trip.departure)
    times = np.array([trip.departure for trip in old])
    opens, closes = np.clip([scenario.start, scenario.end], times[0], times[-1])
    if opens == closes:
        raise InputError(f"line {line.line!r} has no gap between trips in the window, so it has no headway to change")
    knots = np.unique([*times, opens, closes])
    so_far = np.interp(knots, times, range(len(times)))
    inside = (knots[:-1] >= opens) & (knots[1:] <= closes)
    factor = (closes - opens) / headway_s / np.diff(so_far)[inside].sum()
    count = np.append(0, np.cumsum(np.where(inside, np.diff(knots) / headway_s, factor * np.diff(so_far))))
    # The window's first trip keeps its time.
    count -= np.interp(times[times >= opens][0], knots, count)
    departures = np.interp(_ending_at(count[-1], np.arange(np.ceil(count[0] - 1e-9), count[-1] + 1e-9)), count, knots)
    trips = [_like(old[np.abs(times - time).argmin()], time) for time in departures]
    return line.replace(headway_s=headway_s, trips=_in_order(trips))


def later(line: Line, seconds: float) -> Line:
    """With all its listed trips moved."""
    return line.replace(trips=[trip.replace(departure=max(trip.departure + seconds, 0)) for trip in line.trips])
