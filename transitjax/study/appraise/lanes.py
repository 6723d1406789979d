"""Where a length of bus lane saves most. One gradient gives the gain on every link of the network."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from transitjax.control.controller import Controller
from transitjax.errors import InputError
from transitjax.execution.batch import MAX_REPLICATIONS
from transitjax.execution.gradient import Levers, score_gradients
from transitjax.scenario.arrays.build import Builder
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.setting import Setting
from transitjax.study.appraise.options import Lane, Priority
from transitjax.study.appraise.priority import links_of, street, with_priority
from transitjax.study.appraise.rebuilding import Rebuilder, without_blocks
from transitjax.study.compare.measures import daily_figures
from transitjax.study.timetable_slopes import no_shifts, slopes_by_published_time

DAYS, _DAYS_TO_CONFIRM, _MOST_TRIED = 128, 256, 4
Street = tuple[str, str]


def gains(scenario: Scenario, controller: Controller, lane: Lane, **days: Any) -> dict[Street, float]:
    """The weighted seconds that a lane on each link would save every passenger, to first order.

    The published times after the link move with it, as they do in an option. No comparison meets these days.
    """
    builder = Builder(scenario)
    # Padded, so that one program serves with and without lanes.
    setting = Setting.built_by(builder).padded(spare_lines=False)
    ones = np.ones(setting.network.shape)
    levers = Levers({}, {"run_mean": ones, "run_sd": ones}, no_shifts(setting))
    _, found, _ = score_gradients(setting, controller, levers, first=MAX_REPLICATIONS, replications=DAYS, **days)
    assert found.timetable is not None
    by_time = np.zeros((DAYS, *ones.shape))
    for i, own in enumerate(slopes_by_published_time(found.timetable, builder)[1]):
        by_time[:, i, : own.shape[2]] = own.sum(axis=1)
    by_later_times = by_time.sum(axis=-1, keepdims=True) - by_time.cumsum(axis=-1)
    by_running = found.stops["run_mean"] + by_later_times * link_times(builder, ones.shape)
    by_day = (1 - lane.running_factor) * by_running + (1 - lane.spread_factor) * found.stops["run_sd"]
    return by_street(scenario, np.nanmean(by_day, axis=0))


def placed(scenario: Scenario, controller: Controller, lane: Lane, **days: Any) -> tuple[Priority, ...]:
    """The stretches that gain most, by simulation, of those to which the gradient leads.

    A gradient holds for small changes. Time that is saved first cures late starts, and later saves less. So it is taken
    again with the chosen stretches in place, and the choice is made anew.
    """
    slopes, tried = [gains(scenario, controller, lane, **days)], {}
    stretches = best_stretches(scenario, slopes[0], lane)
    while stretches not in tried:
        tried[stretches] = on_todays_buses(scenario, stretches)
        if len(tried) == _MOST_TRIED:
            break
        covered = {street(scenario.lines[i], k) for each in stretches for i, k in links_of(scenario, each)}
        # On a link that has its lane, the gradient is by a running time that is shorter already.
        found = gains(tried[stretches], controller, lane, **days)
        slopes.append({each: gain / (lane.running_factor if each in covered else 1) for each, gain in found.items()})
        mean = {each: float(np.mean([own[each] for own in slopes[1:]])) for each in found}
        stretches = best_stretches(scenario, mean, lane)
    if len(tried) == 1:
        return stretches

    def score(stretches: tuple[Priority, ...]) -> float:
        options = {"first": MAX_REPLICATIONS + DAYS, "replications": _DAYS_TO_CONFIRM, **days}
        return float(np.nanmean(daily_figures(Setting.of(tried[stretches]), controller, **options)["weighted_s"]))

    return min(tried, key=score)


def on_todays_buses(scenario: Scenario, stretches: Sequence[Priority]) -> Scenario:
    """With priority and a timetable to match, but the same blocks, so that all of the gain goes to passengers."""
    rebuilder, unblocked = Rebuilder(scenario, closed=()), without_blocks(scenario)
    return rebuilder.on_todays_blocks(rebuilder.retimed(unblocked.replace(lines=with_priority(unblocked, stretches))))


def link_times(builder: Builder, shape: tuple[int, ...]) -> np.ndarray:
    """By [line, stop], the mean running time of the trips in the window."""
    times, scenario = np.zeros(shape), builder.scenario
    for i, line in enumerate(scenario.lines):
        arrival, departure = builder.publisher.computed(i, np.linspace(0, scenario.end - scenario.start, 9))
        times[i, : len(line.stops) - 1] = np.mean(arrival[:, 1:] - departure[:, :-1], axis=0)
    return times


def by_street(scenario: Scenario, values: np.ndarray) -> dict[Street, float]:
    """Values by [line, stop], summed over the lines that run each link."""
    sums: dict[Street, float] = defaultdict(float)
    for i, line in enumerate(scenario.lines):
        for link in range(len(line.stops) - 1):
            sums[street(line, link)] += float(values[i, link])
    return dict(sums)


class _Stretch(NamedTuple):
    streets: tuple[Street, ...]
    km: float
    gain: float


def best_stretches(scenario: Scenario, gain: dict[Street, float], lane: Lane) -> tuple[Priority, ...]:
    """Add whichever gains most for its length, while it fits: a new stretch that is long enough, or one more link."""
    paths = [[street(line, link) for link in range(len(line.stops) - 1)] for line in scenario.lines]
    km = {
        each: (stop.distance_m or 0) / 1000
        for path, line in zip(paths, scenario.lines, strict=True)
        for each, stop in zip(path, line.stops, strict=False)
    }
    chosen: set[Street] = set()
    while True:
        left = lane.km - sum(km[each] for each in chosen) + 1e-9
        options = [
            _Stretch(run, sum(km[each] for each in run), sum(gain[each] for each in run))
            for path in paths
            for run in _additions(path, chosen, km, shortest_km=min(lane.shortest_km, lane.km / 2))
        ]
        if not (options := [each for each in options if each.km <= left and each.gain > 0]):
            break
        chosen |= set(max(options, key=lambda each: each.gain / each.km).streets)
    if not chosen:
        raise InputError(f"no stretch of up to {lane.km:g} km would gain from a lane; allow more kilometres")
    return _as_priority(paths, chosen, lane)


def _additions(
    path: list[Street], chosen: set[Street], km: dict[Street, float], *, shortest_km: float
) -> list[tuple[Street, ...]]:
    """From each free link of a line, the shortest run of free links that is long enough, or joins a chosen stretch."""
    found = []
    for first in range(len(path)):
        length = 0.0
        for last in range(first, len(path)):
            if path[last] in chosen:
                break
            length += km[path[last]]
            joins = not chosen.isdisjoint(path[max(first - 1, 0) : last + 2])
            if joins or length >= shortest_km:
                found.append(tuple(path[first : last + 1]))
            if length >= shortest_km:
                break
    return found


def _as_priority(paths: list[list[Street]], chosen: set[Street], lane: Lane) -> tuple[Priority, ...]:
    """The longest runs of chosen links first, each for all the lines that run it."""
    found, left = [], set(chosen)
    while left:
        runs: list[list[Street]] = [[]]
        for each in (each for path in paths for each in (*path, None)):
            if each in left and each is not None:
                runs[-1].append(each)
            elif runs[-1]:
                runs.append([])
        run = max(runs, key=len)
        left -= set(run)
        found.append(
            Priority(
                from_stop=run[0][0],
                to_stop=run[-1][1],
                running_factor=lane.running_factor,
                spread_factor=lane.spread_factor,
            )
        )
    return tuple(found)
