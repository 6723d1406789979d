"""How much of the excess wait each cause makes: the calibrated days, run again with the causes turned off.

Causes feed each other, as boarding swells a gap that a late start opened. So the days are run under every combination
of causes, and each cause gets the mean of what it adds, over all the orders in which they could be turned on. Those
are Shapley's values, and they add up to the whole.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from transitjax.diagnosis.as_driven import Feedback
from transitjax.diagnosis.service import Service
from transitjax.diagnosis.waiting import Gaps
from transitjax.ingest.records.fit.layout import OFF_LINE, place_calls
from transitjax.scenario.arrays.trips import plan_trips
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line
from transitjax.study.compare.run import compare
from transitjax.study.kinds import todays_practice

CAUSES = ("dispatch", "absences", "running", "boarding")
MOST_VISITS_A_DAY = 150_000
"""A larger network is simulated for its least reliable routes only."""

_USUAL_DAYS, _FEWEST_DAYS = 64, 8
_VISITS_A_COMBINATION = 1_000_000
_VISITS_IN_MEMORY = 600_000


class Simulated(NamedTuple):
    """One line's figures on each simulated day, in seconds."""

    excess_wait: np.ndarray
    """With every cause at work."""
    added: dict[str, np.ndarray]
    """By cause. With `remainder`, they add up to `excess_wait`."""
    remainder: np.ndarray
    """What is left with every cause turned off."""
    trip_s: float


def simulate_causes(
    scenario: Scenario,
    services: Sequence[Service],
    lines_of: Mapping[str, Sequence[str]],
    *,
    replications: int | None,
    seed: int,
    progress: Callable[[int, int], None] | None,
) -> dict[str, Simulated]:
    """By line, for as many of the services as the limit allows. They come in order of need.

    `lines_of` gives the scenario's lines for each service: its whole trips, and its short ones.
    """
    scenario, visits = _cut_to_size(scenario, services, lines_of)
    names = {line.line for line in scenario.lines}
    services = [service for service in services if names >= set(lines_of[service.line])]
    if not services:
        return {}
    days = replications or int(np.clip(_VISITS_A_COMBINATION // visits, _FEWEST_DAYS, _USUAL_DAYS))
    present = frozenset(cause for cause in CAUSES if _is_present(cause, scenario))
    combinations = [
        frozenset(on) for size in range(len(present), -1, -1) for on in itertools.combinations(sorted(present), size)
    ]
    # Days are run in batches that fit the memory. Each has a seed of its own, the same under every combination.
    batches = math.ceil(days * visits / _VISITS_IN_MEMORY)
    size = math.ceil(days / batches)

    def run(world: Scenario, batch: int = 0) -> _Run:
        return _run(world, services, lines_of, days=size, seed=seed + batch)

    scenario = _with_recorded_feedback(scenario, services, lines_of, run(scenario))
    today, waits = run(scenario), {}
    for done, on in enumerate(combinations, 1):
        world = _with_only(on, scenario, today.boarding_s)
        runs = [today if on == present and not batch else run(world, batch) for batch in range(batches)]
        waits[on] = {
            line: np.concatenate([each.excess_wait[line] for each in runs])[:days] for line in today.excess_wait
        }
        if progress:
            progress(done, len(combinations))
    return {
        line: Simulated(
            excess_wait=waits[present][line],
            added={cause: _added_by(cause, present, {on: own[line] for on, own in waits.items()}) for cause in CAUSES},
            remainder=waits[frozenset()][line],
            trip_s=today.trip_s[line],
        )
        for line in today.trip_s
    }


def _cut_to_size(
    scenario: Scenario, services: Sequence[Service], lines_of: Mapping[str, Sequence[str]]
) -> tuple[Scenario, int]:
    """The scenario of as many whole routes as fit the limit, and its visits in a day."""
    # A trip that joins its route half-way belongs to the window in which it would have left the first stop.
    scenario = scenario.replace(end=scenario.end + 3600 * any(len(lines) > 1 for lines in lines_of.values()))
    visits: dict[str, int] = {}
    for line, starts in zip(scenario.lines, plan_trips(scenario), strict=True):
        visits[line.route_id or ""] = visits.get(line.route_id or "", 0) + len(starts) * len(line.stops)
    routes, total = set(), 0
    for route in dict.fromkeys(service.runs.layout.route for service in services):
        if total + visits[route] <= MOST_VISITS_A_DAY:
            routes.add(route)
            total += visits[route]
    kept = {line.line for line in scenario.lines if (line.route_id or "") in routes}
    if not kept:
        return scenario.model_copy(update={"lines": ()}), 0
    return scenario.replace(
        lines=[line for line in scenario.lines if line.line in kept],
        demand=[flow for flow in scenario.demand if flow.line in kept],
        factors=[period for period in scenario.factors if period.line in kept],
    ), total


def _is_present(cause: str, scenario: Scenario) -> bool:
    if cause == "boarding":
        return scenario.dwell.boarding_s + scenario.dwell.alighting_s > 0
    return any(_without(cause, line) != line for line in scenario.lines)


def _without(cause: str, line: Line) -> Line:
    """The line with a cause turned off. Its mean times stay as they are, and so does the timetable."""
    if cause == "dispatch":
        return line.model_copy(update={"dispatch_sd_s": 0.0})
    if cause == "absences":
        return line.model_copy(update={"absent_share": 0.0})
    steady = [stop.model_copy(update={"run_sd_s": 0.0}) for stop in line.stops[:-1]]
    return line.model_copy(update={"stops": (*steady, line.stops[-1])})


def _with_only(on: frozenset[str], scenario: Scenario, boarding_s: Mapping[tuple[str, int], float]) -> Scenario:
    """Boarding is turned off by giving every bus the mean time at a stop, however many it meets there."""
    lines, dwell = list(scenario.lines), scenario.dwell
    for cause in set(CAUSES) - on - {"boarding"}:
        lines = [_without(cause, line) for line in lines]
    if "boarding" not in on:
        dwell = dwell.replace(boarding_s=0, alighting_s=0)
        lines = [_slower(line, boarding_s, share=1) for line in lines]
    return scenario.model_copy(update={"lines": tuple(lines), "dwell": dwell})


def _slower(line: Line, boarding_s: Mapping[tuple[str, int], float], *, share: float) -> Line:
    """The line with this share of its passengers' mean time at each stop added to the link that follows."""
    stops = [
        stop.model_copy(
            update={"run_mean_s": max((stop.run_mean_s or 0) + share * boarding_s.get((line.line, number), 0), 1)}
        )
        for number, stop in enumerate(line.stops[:-1], 1)
    ]
    return line.model_copy(update={"stops": (*stops, line.stops[-1])})


def _with_recorded_feedback(
    scenario: Scenario, services: Sequence[Service], lines_of: Mapping[str, Sequence[str]], trial: "_Run"
) -> Scenario:
    """Scale each line's passengers until a late bus loses time as fast as a recorded one does. Mean times stay."""
    factors: dict[str, float] = {}
    for service in services:
        recorded = Feedback.of(service, service.arrival, day=service.runs.day, start=service.start)
        factors |= dict.fromkeys(lines_of[service.line], trial.feedback[service.line].factor_to_reach(recorded))
    lines = tuple(_slower(line, trial.boarding_s, share=1 - factors.get(line.line, 1)) for line in scenario.lines)
    demand = tuple(
        flow.model_copy(update={"per_hour": flow.per_hour * factors.get(flow.line, 1)}) for flow in scenario.demand
    )
    return scenario.model_copy(update={"lines": lines, "demand": demand})


class _Run(NamedTuple):
    excess_wait: dict[str, np.ndarray]
    trip_s: dict[str, float]
    feedback: dict[str, Feedback]
    boarding_s: dict[tuple[str, int], float]
    """By the scenario's line and sequence, the mean time that passengers take at a stop."""


def _run(
    scenario: Scenario, services: Sequence[Service], lines_of: Mapping[str, Sequence[str]], *, days: int, seed: int
) -> _Run:
    """Simulate today's practice, and measure its visits as the recorded ones were measured."""
    # What the simulator warns of concerns passengers' figures, which are not used here.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        rows = compare(
            scenario, [todays_practice(scenario)], replications=days, seed=seed, trajectories=days
        ).trajectories
    assert rows is not None
    run = _Run(excess_wait={}, trip_s={}, feedback={}, boarding_s=_mean_boarding_s(rows, scenario))
    for service in services:
        grid = _on_path(
            service, scenario, rows.filter(pl.col("line").is_in(lines_of[service.line])).partition_by("line")
        )
        run.excess_wait[service.line], run.trip_s[service.line] = _excess_wait(service, grid, days), grid.trip_s
        run.feedback[service.line] = Feedback.of(service, grid.arrival, day=grid.day, start=grid.start)
    return run


def _mean_boarding_s(rows: pl.DataFrame, scenario: Scenario) -> dict[tuple[str, int], float]:
    for_passengers = pl.col("departure_s") - pl.col("arrival_s") - pl.col("hold_s") - scenario.dwell.door_s
    means = rows.filter("measured").group_by("line", "sequence").agg(for_passengers.mean().clip(0))
    return {(line, sequence): seconds for line, sequence, seconds in means.rows()}


class _Grid(NamedTuple):
    """Simulated trips along a service's path."""

    arrival: np.ndarray
    day: np.ndarray
    start: np.ndarray
    trip_s: float


def _on_path(service: Service, scenario: Scenario, lines: Sequence[pl.DataFrame]) -> _Grid:
    path, parts = service.runs.layout.stops, []
    for rows in lines:
        stops = tuple(stop.stop for line in scenario.lines if line.line == rows["line"][0] for stop in line.stops)
        places = place_calls(stops, path)
        (calls,) = np.nonzero(places != OFF_LINE)
        if not len(calls):
            continue
        rows = rows.sort("replication", "trip", "sequence")
        arrival, departure, day, planned = (
            rows[name].to_numpy().reshape(-1, len(stops))
            for name in ("arrival_s", "departure_s", "replication", "planned_start_s")
        )
        times = np.full((len(arrival), len(path)), np.nan)
        times[:, places[calls]] = arrival[:, calls]
        start = planned[:, 0] - service.runs.elapsed[places[calls[0]]]
        taken = np.where(np.isnan(times[:, 0]), np.nan, times[:, -1] - departure[:, calls[0]])
        parts.append((times, day[:, 0], start, taken))
    times, day, start, taken = map(np.concatenate, zip(*parts, strict=True))
    whole = np.isfinite(taken) & (start >= service.window[0]) & (start < service.window[1])
    return _Grid(arrival=times, day=day, start=start, trip_s=float(taken[whole].mean()) if whole.any() else math.nan)


def _excess_wait(service: Service, grid: _Grid, days: int) -> np.ndarray:
    measured = (grid.start >= service.window[0]) & (grid.start < service.window[1])
    gaps = Gaps.of(grid.arrival, day=grid.day, start=grid.start, measured=measured, promise=service.promise)
    by_day = np.full(days, np.nan)
    by_day[gaps.days] = gaps.excess_wait
    return by_day


def _added_by(cause: str, present: frozenset[str], waits: Mapping[frozenset[str], np.ndarray]) -> np.ndarray:
    """Shapley's value on each day. A cause that the records do not show adds nothing."""
    added = np.zeros_like(waits[present])
    for before in (on for on in waits if cause in present - on):
        share_of_orders = 1 / (len(present) * math.comb(len(present) - 1, len(before)))
        added += share_of_orders * (waits[before | {cause}] - waits[before])
    return added
