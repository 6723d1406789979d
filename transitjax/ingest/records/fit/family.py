"""The lines of one route and direction, fitted together: they share a road, a timetable and passengers."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np

from transitjax.ingest.gtfs.assumed import timed_share
from transitjax.ingest.records.fit import profile
from transitjax.ingest.records.fit.dispatch import seconds_served
from transitjax.ingest.records.fit.line import FittedLine, LineFitter
from transitjax.ingest.records.fit.runs import Runs
from transitjax.ingest.records.fit.schedule import (
    MOST_ABSENT,
    Planned,
    Turns,
    due,
    layover_and_dispatch,
    timetable,
    trip_fields,
)
from transitjax.ingest.records.fit.variants import share_out
from transitjax.scenario.schema.parts import Period


class Family(NamedTuple):
    pooled: Runs
    """All its trips in the window, along the stops that most of them share."""
    lines: list[Runs]
    """Each line's trips in the window."""
    around: list[Runs]
    """The same, with those around the window."""

    @property
    def days(self) -> int:
        """Those on which it has records. Another route's days say nothing of its absences."""
        return len({day for runs in self.lines for day in runs.day.tolist()})


def timetables(family: Family) -> list[list[Planned]] | None:
    """Each line's scheduled trips, if the records hold one schedule and nearly all of its trips."""
    days = family.days
    found = [timetable(runs, days) for runs in family.around]
    planned = sum(len(own) for own in found) * days
    recorded, on_plan = sum(len(runs.day) for runs in family.around), sum(trip.days for own in found for trip in own)
    return found if all(found) and on_plan >= (1 - MOST_ABSENT) * max(planned, recorded) else None


def fit_family(
    fitter: LineFitter,
    family: Family,
    planned: list[list[Planned]] | None,
    at_start: list[Turns],
) -> tuple[list[FittedLine], list[Period]]:
    if planned is not None:
        fits = _as_scheduled(fitter, family, planned, at_start)
    elif len(family.lines) > 1:
        fits = _in_turns(fitter, family)
    else:
        fits = [fitter.fit(family.lines[0], None)]
    return _by_time_of_day(fitter, family, _with_shared_links(fits, family.lines))


def _per_hour(recorded: float, starts: np.ndarray, headway: float, window: tuple[float, float]) -> float:
    """Trips an hour, such that those counted on the window's trips come in the time that those trips draw on."""
    seconds = seconds_served(starts, headway, window)
    return 3600 * recorded / seconds if seconds > 0 else 3600 / headway


def _mean_gap(starts: np.ndarray, window: tuple[float, float]) -> float:
    inside = starts[(starts >= window[0]) & (starts < window[1])]
    chosen = inside if len(inside) > 1 else starts
    return float(np.clip(round(np.ptp(chosen) / (len(chosen) - 1)) if np.ptp(chosen) > 0 else 3600, 10, 24 * 3600))


def _as_scheduled(
    fitter: LineFitter, family: Family, planned: list[list[Planned]], at_start: list[Turns]
) -> list[FittedLine]:
    window, days, fits = fitter.window, family.days, []
    near = [trip for own in planned for trip in own if window[0] - 3600 <= trip.start < window[1]] or planned[0]
    absent = round(1 - float(np.mean([trip.days for trip in near])) / days, 3)
    starts = [np.array([trip.start for trip in own]) for own in planned]
    headways = [_mean_gap(own, window) for own in starts]
    timed = timed_share(1 / sum(1 / headway for headway in headways))
    for i, (runs, around) in enumerate(zip(family.lines, family.around, strict=True)):
        name, terminal = runs.layout.line, runs.layout.stops[0]
        alike = [
            turns for turns, other in zip(at_start, family.lines, strict=True) if other.layout.stops[0] == terminal
        ]
        layover, sd = layover_and_dispatch(Turns(*map(np.concatenate, zip(*alike, strict=True))))
        if sd is None:
            fitter.marks.assume(name, "dispatch spread: none, since too few trips were recorded to measure it")
        if timed:
            fitter.marks.assume(name, "passengers who aim at a trip: a share that rises with the headway")
        if absent:
            fitter.marks.assume(name, "absent vehicles: every scheduled trip without a record, silent devices too")
        times, trips = trip_fields(planned[i])
        fields: dict[str, Any] = {
            "headway_s": headways[i],
            "dispatch_sd_s": round(sd or 0, 1),
            "min_layover_s": layover or 0,
        }
        fields |= {"trips": trips, "absent_share": absent, "whole_service": True, "timed_share": timed}
        begins = due(around)[:, 0]
        begins = np.where(np.isnan(begins), around.start, begins)
        recorded = np.sum((begins >= window[0]) & (begins < window[1])) / days
        marks = [{"scheduled_s": time} for time in times]
        fits.append(fitter.fit(runs, None, (fields, _per_hour(recorded, starts[i], headways[i], window), True), marks))
    return fits


def _in_turns(fitter: LineFitter, family: Family) -> list[FittedLine]:
    window, (whole, trips_per_hour, complete) = fitter.window, fitter.service(family.pooled, None)
    shares, starts = share_out(family.pooled, family.around, window[0] + whole["offset_s"], whole["headway_s"], window)
    fits = []
    for runs, share, own in zip(family.lines, shares, starts, strict=True):
        fitter.marks.assume(
            runs.layout.line, "timetable: even over a route's lines, which take turns as their trips do"
        )
        headway = _mean_gap(own, window) if len(own) else 3600
        fields = {
            "headway_s": headway,
            "dispatch_sd_s": whole["dispatch_sd_s"],
            "trips": [{"departure": t} for t in own],
        }
        fits.append(fitter.fit(runs, None, (fields, share * trips_per_hour, complete)))
    return fits


def _with_shared_links(fits: list[FittedLine], lines: Sequence[Runs]) -> list[FittedLine]:
    """A link takes the same time on every line, or a line with few trips would drift against the others."""
    if len(fits) == 1:
        return fits
    sums: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(3))
    for fit, runs in zip(fits, lines, strict=True):
        for stop, following in pairwise(fit.line.stops):
            sums[stop.stop, following.stop] += len(runs.day) * np.array([1, stop.run_mean_s, (stop.run_sd_s or 0) ** 2])

    def pooled(fit: FittedLine) -> FittedLine:
        stops = []
        for stop, following in pairwise(fit.line.stops):
            trips, mean, variance = sums[stop.stop, following.stop]
            stops.append(stop.replace(run_mean_s=round(mean / trips, 1), run_sd_s=round((variance / trips) ** 0.5, 1)))
        return fit._replace(line=fit.line.replace(stops=[*stops, fit.line.stops[-1]]))

    return list(map(pooled, fits))


def _by_time_of_day(
    fitter: LineFitter, family: Family, fits: list[FittedLine]
) -> tuple[list[FittedLine], list[Period]]:
    """Factors give the shape. They are divided out of each stop's means, which the window's trips keep."""
    shape = profile.factors(family.around, [fitter.dwells(runs) for runs in family.around], fitter.window)
    if not all(fit.complete for fit in fits):
        shape[0] = 1
    if (shape == 1).all():
        return fits, []
    edges, periods, shaped = profile.period_edges(fitter.window), [], []
    recorded = profile.near_records(family.around, edges)
    shape[:, ~recorded] = 1
    for fit, runs in zip(fits, family.lines, strict=True):
        for (start, end), (demand, running) in compress(zip(pairwise(edges), shape.T, strict=True), recorded):
            periods.append(
                Period(start=start, end=end, line=fit.line.line, demand_factor=demand, running_factor=running)
            )
        # A line that runs for a part of the window meets the factors of that part.
        span = (
            max(fitter.window[0], runs.start.min() - fit.line.headway_s),
            min(fitter.window[1], runs.start.max() + 1),
        )
        means = profile.over_window(np.pad(shape, [(0, 0), (1, 1)], constant_values=1), edges, runs.elapsed, span)
        links = [
            stop.replace(run_mean_s=max(round(stop.run_mean_s / pace, 1), 0.1), run_sd_s=round(stop.run_sd_s / pace, 1))
            for stop, pace in zip(fit.line.stops[:-1], means[:, 1], strict=False)
        ]
        line = fit.line.replace(stops=[*links, fit.line.stops[-1]])
        shaped.append(fit._replace(line=line, legs=fit.legs / means[:, :1]))
    varying = " and ".join(
        what for what, row in zip(("demand", "running times"), shape, strict=True) if (row != 1).any()
    )
    fitter.account.notes.append(f"line {fits[0].line.line}: {varying} vary by time of day, as factors.csv says")
    return shaped, periods
