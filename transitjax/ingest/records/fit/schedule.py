"""The published service that records with scheduled times show: trips, blocks, layovers and absences."""

import dataclasses
import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from transitjax.ingest.records.fit import robust
from transitjax.ingest.records.fit.dispatch import robust_sd
from transitjax.ingest.records.fit.runs import Runs

MOST_ABSENT = 0.25
"""Where more of the scheduled trips than this are missing, the records are a sample, or the schedule changed."""
RARE = 0.25
"""A trip that ran on no more than this share of the days was an extra one."""
_FEWEST = 3
_EARLY_S, _ON_TIME_S = 30, 20


@dataclasses.dataclass(eq=False)
class Planned:
    """A scheduled trip."""

    start: float
    times: np.ndarray
    """From its start to each stop."""
    days: int
    """On which it was recorded."""
    blocks: dict[int, str]
    """By day."""
    ids: list[str]
    """Those that its records have, the commonest first, and of those the newest."""
    block: str | None = None
    trip: str | None = None


def due(runs: Runs) -> np.ndarray:
    """[trip, stop]: scheduled times, and between or beyond them the usual ones. NaN for a trip that has none."""
    times = np.full(runs.scheduled.shape, np.nan)
    for plan in np.unique(runs.plan[runs.plan >= 0]):
        stated = robust.median(runs.scheduled[runs.plan == plan])
        if (known := np.isfinite(stated)).any():
            inside = np.interp(runs.elapsed, runs.elapsed[known], stated[known])
            beyond = runs.elapsed - np.clip(runs.elapsed, *runs.elapsed[known][[0, -1]])
            times[runs.plan == plan] = np.maximum.accumulate(inside + beyond).round()
    return times


def timetable(runs: Runs, days: int) -> list[Planned]:
    """In order. A trip that ran on few of the days was an extra one."""
    times, trips = due(runs), []
    for plan in np.unique(runs.plan[np.isfinite(times[:, 0])]):
        own = np.flatnonzero(runs.plan == plan)
        blocks = {int(runs.day[i]): runs.block[i] for i in own if runs.block[i] is not None}
        ids = [name for name, _ in Counter(filter(None, runs.trip[own[::-1]])).most_common()]
        if len(own) > RARE * days and times[own[0], 0] >= 0:
            trips.append(Planned(times[own[0], 0], times[own[0]] - times[own[0], 0], len(own), blocks, ids))
    return sorted(trips, key=lambda trip: trip.start)


def name_blocks(trips: Sequence[Planned]) -> None:
    """As on the day with most records, since vehicles change from day to day. An overlap begins a new block."""
    days = Counter(day for trip in trips for day in trip.blocks)
    blocks = defaultdict(list)
    for trip in sorted(trips, key=lambda trip: trip.start):
        steady = len(set(trip.blocks.values())) == 1 and len(trip.blocks) > 1
        day = next(iter(trip.blocks)) if steady else days.most_common(1)[0][0] if days else None
        if day in trip.blocks:
            blocks[trip.blocks[day]].append(trip)
    for name, own in blocks.items():
        own[0].block, part = name, 1
        for before, trip in itertools.pairwise(own):
            part += trip.start < before.start + before.times[-1] or trip.start == before.start
            trip.block = name if part == 1 else f"{name} ({part})"


def name_trips(trips: Sequence[Planned]) -> None:
    """Give each trip an id of its own records. One that stands for several trips, as a placeholder does, is no name."""
    uses = Counter(name for trip in trips for name in trip.ids)
    firsts = Counter(name for trip in trips for name in trip.ids[:1])
    for trip in trips:
        own = [name for name in trip.ids if uses[name] == 1] + [name for name in trip.ids[:1] if firsts[name] == 1]
        trip.trip = next(iter(own), None)


def trip_fields(trips: Sequence[Planned]) -> tuple[list[float], list[dict[str, Any]]]:
    """A line's usual published times, and its trips with their own where they differ."""
    usual = Counter(tuple(trip.times.tolist()) for trip in trips).most_common(1)[0][0]
    return list(usual), [
        {
            "departure": trip.start,
            "trip": trip.trip,
            "block": trip.block,
            "scheduled_s": [None if own == same else own for own, same in zip(trip.times.tolist(), usual, strict=True)],
        }
        for trip in trips
    ]


class Turns(NamedTuple):
    """A line's recorded trips at their first stop. NaN where the record does not show it."""

    planned: np.ndarray
    began: np.ndarray
    """When boarding began, without the layover."""
    left: np.ndarray
    came: np.ndarray
    """When the vehicle reached the end of its previous trip."""
    came_late: np.ndarray


def turns(lines: Sequence[Runs], services: Sequence[np.ndarray]) -> list[Turns]:
    """`services` are the modelled dwells by [trip, stop]."""
    found, vehicles = [], defaultdict(list)
    for i, (runs, service) in enumerate(zip(lines, services, strict=True)):
        times, arrival = due(runs), runs.arrivals(service)
        left, unknown = np.fmax(runs.departure[:, 0], arrival[:, 0]), np.full(len(runs.day), np.nan)
        rounded = runs.rounding[:, 0] > 0
        # Rounded times would pass for uneven dispatching, so they count only if there are few others.
        began = np.where(rounded & (rounded.mean() < 0.8), np.nan, arrival[:, 0])
        found.append(Turns(times[:, 0], began, left, unknown, unknown.copy()))
        for trip in np.flatnonzero(np.not_equal(runs.block, None)):  # type: ignore[call-overload]
            vehicles[runs.day[trip], runs.block[trip]].append(
                (runs.start[trip], i, trip, arrival[trip, -1], times[trip, -1])
            )
    for trips in vehicles.values():
        for (_, _, _, came, was_due), (_, line, trip, _, _) in itertools.pairwise(sorted(trips)):
            found[line].came[trip], found[line].came_late[trip] = came, came - was_due
    return found


def layover_and_dispatch(at: Turns) -> tuple[float | None, float | None]:
    """The minimum layover, from buses that came in too late to have more; and the sd of the others' starts."""
    stood = at.began - at.came
    pressed = stood[(at.came > at.planned - 60) & np.isfinite(stood)]
    layover = None
    if len(pressed) >= _FEWEST:
        layover = float(np.clip(np.median(pressed), 0, 3600).round())
    elif np.isfinite(stood).sum() >= _FEWEST:
        # No bus was pressed, so this is only a bound: none is made late that was not.
        layover = float(
            np.clip(np.nanquantile(np.fmin(stood, at.planned - at.came)[np.isfinite(stood)], 0.05), 0, 300).round()
        )
    errors = start_errors(at, layover or 0)
    return layover, dispatch_sd(errors, at.left - at.planned) if len(errors) >= _FEWEST else None


def dispatch_sd(errors: np.ndarray, lateness: np.ndarray) -> float:
    """The sd of the `errors` with which trips begin. `lateness` is that of their departures.

    Where early drivers wait for their time, the records show only the late half of the errors. Simulated drivers wait
    too, so the sd of what was recorded would be cut a second time.
    """
    lateness, late = lateness[np.isfinite(lateness)], np.quantile(errors, 0.84)
    drivers_wait = len(lateness) and np.abs(np.quantile(lateness, [0.05, 0.33])).max() <= _ON_TIME_S
    if not drivers_wait or late < _ON_TIME_S:
        return robust_sd(errors)
    return float(min(np.sqrt(2 * np.mean(np.maximum(errors[errors <= 4 * late], 0) ** 2)), 3600))


def start_errors(at: Turns, layover_s: float, *, within: tuple[float, float] = (-np.inf, np.inf)) -> np.ndarray:
    """How late the buses began that had come in soon enough to begin on time, of the trips due `within` these times."""
    pressed = at.came + layover_s > at.planned - 60
    errors = (at.began - at.planned)[~pressed & (at.planned >= within[0]) & (at.planned < within[1])]
    return errors[np.isfinite(errors)]


def with_waits(runs: Runs, service: np.ndarray) -> tuple[Runs, np.ndarray]:
    """The stops at which early buses wait for their time, and the runs with that wait as a hold, out of the links."""
    ready = runs.arrival + service
    early = runs.under_way & (ready < runs.scheduled - _EARLY_S) & np.isfinite(runs.departure)
    waited = early & (runs.departure > runs.scheduled - _ON_TIME_S)
    waits = (early.sum(axis=0) >= _FEWEST) & (waited.sum(axis=0) >= 0.6 * early.sum(axis=0))
    wait = np.nan_to_num(np.clip(np.minimum(runs.departure, runs.scheduled + _ON_TIME_S) - ready, 0, None))
    held = waits & (ready < runs.scheduled) & runs.under_way
    return dataclasses.replace(runs, hold=np.maximum(runs.hold, np.where(held, wait, 0))), waits
