"""What the records show, measured as the simulator measures itself."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from transitjax.ingest.records import robust
from transitjax.ingest.records.counts import whole_trips
from transitjax.ingest.records.dwell import service_time
from transitjax.ingest.records.line import FittedLine
from transitjax.ingest.records.runs import Runs, interpolate
from transitjax.ingest.records.schedule import turns
from transitjax.scenario.parts import Dwell

EARLY_S, LATE_S = 60, 180


class Observed(NamedTuple):
    stops: pl.DataFrame
    """Line, sequence, headway_sd_s, elapsed_s, load, on_time_pct, and boardings in a day's window."""
    turns: pl.DataFrame
    """A row per trip: its line, its first `stop`, and how late its vehicle `came` in and it `left`."""
    days: str


def observe(runs: Runs, sample: FittedLine | None, dwell: Dwell, window: tuple[float, float]) -> pl.DataFrame:
    """A row per stop. `runs` includes the trips around the window, which lead and overtake those in it.

    `sample` is the line's fit, if the records hold only some of its trips.
    """
    inside = runs.starting(*window)
    service = service_time(dwell, np.nan_to_num(runs.boarded), np.nan_to_num(runs.alighted))
    arrival = interpolate(runs.arrivals(service), runs.elapsed)
    trips = inside.sum() / len(np.unique(runs.day[inside]))
    if sample is not None:
        trips = sample.trips_per_hour * (window[1] - window[0]) / 3600

    whole = (arrival - arrival[:, :1])[inside]
    whole = whole[robust.believable(whole[:, -1])]
    headways_known = sample is None and runs.seen[inside].any(axis=1).mean() > 0.9
    # By departure, as the simulator judges it, except at the last stop.
    late = np.fmax(runs.arrival, runs.departure)
    late[:, -1] = np.fmin(runs.arrival, runs.departure)[:, -1]
    late = (late - runs.scheduled)[inside]
    columns = {
        "sequence": np.arange(1, arrival.shape[1] + 1),
        "headway_sd_s": headway_sd(arrival, runs.day, inside) if headways_known else np.full(arrival.shape[1], np.nan),
        "elapsed_s": robust.mean(whole),
        "load": robust.mean(runs.load[inside]),
        "on_time_pct": 100 * robust.mean(np.where(np.isnan(late), np.nan, (late >= -EARLY_S) & (late <= LATE_S))),
        "boardings": trips * robust.mean(whole_trips(runs.where(inside))[0]),
    }
    return pl.DataFrame({"line": runs.layout.line, **columns}).fill_nan(None)


def terminals(lines: Sequence[Runs], dwell: Dwell, window: tuple[float, float]) -> pl.DataFrame:
    services = [service_time(dwell, np.nan_to_num(runs.boarded), np.nan_to_num(runs.alighted)) for runs in lines]
    rows = [
        (runs.layout.line, runs.layout.stops[0], came, left)
        for runs, at in zip(lines, turns(lines, services), strict=True)
        for planned, came, left in zip(at.planned, at.came_late, at.left - at.planned, strict=True)
        if window[0] <= planned < window[1]
    ]
    schema = {"line": pl.String, "stop": pl.String, "came": pl.Float64, "left": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row").fill_nan(None)


def headway_sd(arrival: np.ndarray, day: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """At each stop, the sd of the gaps in front of a day's measured trips, averaged over days."""
    daily = [_one_day(arrival[day == each], measured[day == each]) for each in np.unique(day)]
    return robust.mean(np.array(daily))


def _one_day(arrival: np.ndarray, measured: np.ndarray) -> np.ndarray:
    order = np.argsort(arrival, axis=0)
    gaps = np.diff(np.take_along_axis(arrival, order, axis=0), axis=0)
    gaps = np.where(measured[order][1:], gaps, np.nan)
    variance = robust.mean((gaps - robust.mean(gaps)) ** 2)
    return np.where(np.isfinite(gaps).sum(axis=0) >= 2, np.sqrt(variance), np.nan)
