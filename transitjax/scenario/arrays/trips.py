"""Which trips a simulated day runs: the measured ones, and enough around them for a steady state.

Nothing here depends on the level of demand, so that changing it keeps every array's shape.
"""

import math
import warnings
from collections import defaultdict
from typing import NamedTuple, Self

import numpy as np

from transitjax.files.times import format_time
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line

# Unmeasured trips that always lead and follow the measured ones.
_SPARE_TRIPS = 4
# Allowance for time at stops, as a multiple of running and door times.
_DWELL_ALLOWANCE = 1.25
_MOST_LINES_NAMED = 5
# Seconds by which another window differs from the scenario's, at most.
_LONGEST_SHIFT = 1800


def _time_to_stops(scenario: Scenario, line: Line) -> np.ndarray:
    links = [(stop.run_mean_s or 0) + scenario.dwell.door_s for stop in line.stops[:-1]]
    return np.concatenate([[0], np.cumsum(links)])


class Window(NamedTuple):
    """The planned starts between which trips are measured, in seconds after the scenario's start."""

    opens: float
    closes: float

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        return cls(0, scenario.end - scenario.start)

    def shifted(self) -> Self:
        """A later one, whose edges are not this one's."""
        return type(self)(self.opens + self._margin, self.closes + self._margin)

    def widened(self) -> Self:
        """One that holds this one, and the trips that its edges may have been favoured at the cost of."""
        return type(self)(self.opens - self._margin, self.closes + self._margin)

    @property
    def _margin(self) -> float:
        return min((self.closes - self.opens) / 2, _LONGEST_SHIFT)


def plan_trips(scenario: Scenario, window: Window | None = None) -> list[np.ndarray]:
    """Each line's planned starts, in order, as seconds after the scenario's start. They cover another `window` too."""
    reach = {line.line: _time_to_stops(scenario, line) for line in scenario.lines}
    headway = {line.line: line.headway_s for line in scenario.lines}
    # A disturbance passes back from bus to bus, and bunching reorders buses, over about a trip's length.
    before = {name: max(reach[name][-1], _SPARE_TRIPS * headway[name]) for name in reach}
    after = {name: max(reach[name][-1] / 4, _SPARE_TRIPS * headway[name]) for name in reach}
    for flow in scenario.demand:
        if flow.to_line is not None and flow.to_origin is not None:
            feeder, connecting = reach[flow.line][flow.destination - 1], reach[flow.to_line][flow.to_origin - 1]
            lag = feeder * _DWELL_ALLOWANCE + (flow.walk_s or 0) - connecting
            before[flow.line] = max(before[flow.line], lag + 2 * (headway[flow.line] + headway[flow.to_line]))
            # A bus should have passed the connecting stop before the first measured feeder gets there.
            head_start = connecting * _DWELL_ALLOWANCE - feeder
            before[flow.to_line] = max(before[flow.to_line], head_start + 2 * headway[flow.to_line])
            after[flow.to_line] = max(after[flow.to_line], lag + _SPARE_TRIPS * headway[flow.to_line])
            after[flow.line] = max(after[flow.line], 2 * headway[flow.line] - lag)
    if scenario.passengers.choice == "first-bus":
        before, after = _in_step(scenario, reach, before, -1), _in_step(scenario, reach, after, 1)
    own = Window.of(scenario)
    sooner, longer = (max(-window.opens, 0), max(window.closes - own.closes, 0)) if window else (0, 0)
    return [_starts(scenario, line, before[line.line] + sooner, after[line.line] + longer) for line in scenario.lines]


def _in_step(scenario: Scenario, reach: dict[str, np.ndarray], margin: dict[str, float], side: int) -> dict[str, float]:
    """Margins under which lines begin (side -1) or end (1) together at a shared stop, so that none serves it alone."""
    calls = [
        (line.line, stop.place, side * time)
        for line in scenario.lines
        for stop, time in zip(line.stops[:-1], reach[line.line].tolist(), strict=False)
    ]
    furthest: dict[str, float] = {}
    for line, stop, time in calls:
        furthest[stop] = max(furthest.get(stop, -math.inf), time + margin[line])
    widened = dict(margin)
    for line, stop, time in calls:
        widened[line] = max(widened[line], round(furthest[stop] - time, 3))
    return widened


def _starts(scenario: Scenario, line: Line, before: float, after: float) -> np.ndarray:
    window, headway = scenario.end - scenario.start, line.headway_s
    if not line.trips:
        first = math.ceil((-before - line.offset_s) / headway)
        last = math.ceil((window + after - line.offset_s) / headway)
        return line.offset_s + headway * np.arange(first, last)
    listed = np.sort([trip.departure - scenario.start for trip in line.trips])
    if any(trip.block is not None for trip in line.trips):
        # Lateness carries from trip to trip, so a block is run from its beginning.
        before = max(before, -listed[0] - headway / 2)
    if line.whole_service:
        low = min(np.searchsorted(listed, -before - headway), np.searchsorted(listed, 0) - _SPARE_TRIPS)
        high = max(np.searchsorted(listed, window + after + headway), np.searchsorted(listed, window) + _SPARE_TRIPS)
        return listed[max(low, 0) : high]
    # A timetable is continued at the line's headway, but never inside the measured window.
    earlier = np.arange(listed[0] - headway, -before - headway, -headway)
    later = np.arange(listed[-1] + headway, window + after + headway, headway)
    added = np.concatenate([earlier, later])
    starts = np.sort(np.concatenate([listed, added[(added < 0) | (added >= window)]]))
    return starts[(starts >= -before - headway) & (starts < window + after + headway)]


def listed_trips(scenario: Scenario, line: Line, starts: np.ndarray) -> list[int | None]:
    """The place in `line.trips` of the trip that each start belongs to, to the second; None if it is not listed."""
    places = defaultdict(list)
    for i, trip in sorted(enumerate(line.trips), key=lambda item: item[1].departure):
        places[round(trip.departure - scenario.start)].append(i)
    return [found.pop(0) if (found := places.get(round(start))) else None for start in starts.tolist()]


def warn_of_lines_without_trips(scenario: Scenario, starts: list[np.ndarray]) -> None:
    """Passengers are counted by the trips that start in the window, so a line that has none leaves its own out."""
    window = scenario.end - scenario.start
    idle = {line.line for line, own in zip(scenario.lines, starts, strict=True) if not any((own >= 0) & (own < window))}
    lost: dict[str, float] = defaultdict(float)
    for flow in scenario.demand:
        if flow.line in idle and flow.per_hour > 0:
            lost[flow.line] += flow.per_hour
    for line, per_hour in list(lost.items())[:_MOST_LINES_NAMED]:
        warnings.warn(
            f"line {line} has no trip that starts from {format_time(scenario.start)} until before "
            f"{format_time(scenario.end)}, so its {round(per_hour, 2):,g} passengers an hour are not counted; "
            "widen the window, or move a trip into it",
            stacklevel=1,
        )
    if rest := list(lost)[_MOST_LINES_NAMED:]:
        per_hour = sum(lost[line] for line in rest)
        warnings.warn(
            f"the same goes for {round(per_hour, 2):,g} an hour on these lines: {', '.join(rest)}", stacklevel=1
        )


def bus_slots(scenario: Scenario, starts: list[np.ndarray]) -> int:
    """Slots enough for the buses on the road on a slow day, and for the next few to leave."""
    most = 1
    for line, planned in zip(scenario.lines, starts, strict=True):
        published = max(stop.scheduled_s or 0 for stop in line.stops)
        slow_trip = max(_time_to_stops(scenario, line)[-1] * _DWELL_ALLOWANCE, published) * _DWELL_ALLOWANCE
        slow_trip += sum(each.end - each.start for each in scenario.incidents if each.end and each.line == line.line)
        on_road = np.searchsorted(planned, planned + slow_trip) - np.arange(len(planned))
        most = max(most, min(int(on_road.max(initial=0)) + _SPARE_TRIPS, len(planned)))
    return most
