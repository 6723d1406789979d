"""A first set of options, made from the scenario alone, for a planner to edit."""

import contextlib

import numpy as np

from transitjax.errors import InputError
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line
from transitjax.study.appraise.edits import edited
from transitjax.study.appraise.options import Buses, DwellChange, Option, Priority

# San Francisco's all-door boarding took about 4 s a passenger to 2.5. None is assumed to be quicker than this.
_BOARDING_SHARE, _QUICKEST_BOARDING_S = 0.625, 1.0
# The share of the busiest line that gets priority, and of all stops that may close.
_PRIORITY_SHARE, _CLOSED_SHARE = 1 / 3, 0.2
# Metres. No closed stop leaves a longer gap than this.
_WIDEST_SPACING_M = 500
_HOLDING = "linear"


def proposed(scenario: Scenario) -> tuple[Option, ...]:
    """Those that this scenario leaves room for."""
    loads = {line.line: _loads(scenario, line) for line in scenario.lines}
    busiest = max(scenario.lines, key=lambda line: loads[line.line].sum())
    options, dwell = [Option(name="Holding", controller=_HOLDING)], scenario.dwell
    if dwell.boarding_s > _QUICKEST_BOARDING_S:
        quicker = DwellChange(boarding_s=round(max(_BOARDING_SHARE * dwell.boarding_s, _QUICKEST_BOARDING_S), 2))
        options.append(Option(name="Faster boarding", dwell=quicker))
        options.append(Option(name="Faster boarding, with holding", dwell=quicker, controller=_HOLDING))
    options.append(Option(name="Signal priority", priority=(_busiest_stretch(busiest, loads[busiest.line]),)))
    if closed := _little_used(scenario):
        options.append(Option(name="Fewer stops", close_stops=tuple(closed)))
    for name, add in (("One more bus", 1), ("One bus fewer", -1)):
        # A line may run on one bus, or on trips too few to space anew.
        with contextlib.suppress(InputError):
            edited(scenario, option := Option(name=name, buses=(Buses(line=busiest.line, add=add),)))
            options.append(option)
    return tuple(options)


def _loads(scenario: Scenario, line: Line) -> np.ndarray:
    """By link, the passenger-seconds of riding in an hour."""
    change = np.zeros(len(line.stops))
    for flow in scenario.demand:
        legs = (flow.line, flow.origin, flow.destination), (flow.to_line, flow.to_origin, flow.to_destination)
        for name, origin, destination in legs:
            if name == line.line and origin and destination:
                change[[origin - 1, destination - 1]] += flow.per_hour, -flow.per_hour
    return np.cumsum(change)[:-1] * [stop.run_mean_s or 0 for stop in line.stops[:-1]]


def _busiest_stretch(line: Line, loads: np.ndarray) -> Priority:
    links = max(round(_PRIORITY_SHARE * len(loads)), 1)
    first = int(np.convolve(loads, np.ones(links), "valid").argmax())
    start, end = line.stops[first].stop, line.stops[first + links].stop
    return Priority(from_stop=start, to_stop=end, running_factor=0.9, spread_factor=0.8)


def _little_used(scenario: Scenario) -> list[str]:
    """The least used stops that are close to both neighbours. No terminal, timepoint or transfer stop closes."""
    lines = {line.line: line for line in scenario.lines}
    kept = {stop.stop for line in scenario.lines for stop in line.stops if stop.timepoint}
    beside: dict[str, set[str]] = {}
    for line in scenario.lines:
        kept |= {line.stops[0].stop, line.stops[-1].stop}
        for before, own, after in zip(line.stops, line.stops[1:], line.stops[2:], strict=False):
            beside.setdefault(own.stop, set()).update((before.stop, after.stop))
            if (before.distance_m or 0) + (own.distance_m or 0) > _WIDEST_SPACING_M:
                kept.add(own.stop)
    per_hour: dict[str, float] = dict.fromkeys(beside, 0.0)
    for flow in scenario.demand:
        ends = [lines[flow.line].stops[number - 1].stop for number in (flow.origin, flow.destination)]
        if flow.to_line and flow.to_origin and flow.to_destination:
            kept |= {ends.pop(), lines[flow.to_line].stops[flow.to_origin - 1].stop}
            ends.append(lines[flow.to_line].stops[flow.to_destination - 1].stop)
        for stop in ends:
            per_hour[stop] = per_hour.get(stop, 0) + flow.per_hour
    closed: list[str] = []
    for stop in sorted(beside, key=per_hour.__getitem__)[: len(beside) // 2]:
        if stop not in kept and len(closed) < _CLOSED_SHARE * len(beside):
            closed.append(stop)
            kept |= beside[stop]
    return closed
