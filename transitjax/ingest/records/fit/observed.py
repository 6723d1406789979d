"""What the records show, measured as the simulator measures itself."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from transitjax.ingest.records.fit import robust
from transitjax.ingest.records.fit.counts import whole_trips
from transitjax.ingest.records.fit.dwell import service_time
from transitjax.ingest.records.fit.gaps import COLUMNS, gap_measures
from transitjax.ingest.records.fit.line import FittedLine
from transitjax.ingest.records.fit.runs import Runs, interpolate
from transitjax.ingest.records.fit.schedule import Turns, turns
from transitjax.scenario.arrays.published import LONGEST_LAYOVER_S
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Dwell


class Observed(NamedTuple):
    stops: pl.DataFrame
    """Line, sequence, the measures of gaps, elapsed_s, load and on_time_pct; and in a day's window, the boardings
    and the vehicle_hours since the stop before."""
    turns: pl.DataFrame
    """A row per trip: its line, its first `stop`, how late its vehicle `came` in and it `left`, and its `layover`."""
    days: str


def observe(runs: Runs, sample: FittedLine | None, scenario: Scenario, published: np.ndarray) -> pl.DataFrame:
    """A row per stop. `runs` includes the trips around the window, which lead and overtake those in it.

    `sample` is the line's fit, if the records hold only some of its trips. `published` are the timetable's gaps.
    """
    inside, (early_s, late_s) = runs.starting(scenario.start, scenario.end), dict(scenario.on_time).values()
    service = service_time(scenario.dwell, np.nan_to_num(runs.boarded), np.nan_to_num(runs.alighted))
    arrival = interpolate(runs.arrivals(service), runs.elapsed)
    trips = inside.sum() / len(np.unique(runs.day[inside]))
    if sample is not None:
        trips = sample.trips_per_hour * (scenario.end - scenario.start) / 3600

    whole = (arrival - arrival[:, :1])[inside]
    whole = whole[robust.believable(whole[:, -1])]
    gaps = dict.fromkeys(COLUMNS, np.full(arrival.shape[1], np.nan))
    if sample is None and runs.timed[inside].mean() > 0.9:
        gaps = gap_measures(arrival, runs.day, inside, published)
    driven = np.diff(arrival, axis=1, prepend=arrival[:, :1])[inside & runs.timed]
    # By departure, as the simulator judges it, except at the last stop.
    late = np.fmax(runs.arrival, runs.departure)
    late[:, -1] = np.fmin(runs.arrival, runs.departure)[:, -1]
    late = (late - runs.scheduled)[inside]
    on_time = 100 * robust.mean(np.where(np.isnan(late), np.nan, (late >= -early_s) & (late <= late_s)))
    own = [line for line in scenario.lines if line.line == runs.layout.line]
    timepoints = {stop.stop for line in own for stop in line.stops if stop.timepoint}
    columns = {
        "sequence": np.arange(1, arrival.shape[1] + 1),
        **gaps,
        "vehicle_hours": trips * robust.mean(np.nan_to_num(driven)) / 3600,
        "elapsed_s": robust.mean(whole),
        "load": robust.mean(runs.load[inside]),
        "on_time_pct": on_time,
        "on_time_timepoints_pct": np.where(
            [stop in timepoints for stop in runs.layout.stops[:-1]] + [False], on_time, np.nan
        ),
        "boardings": trips * robust.mean(whole_trips(runs.where(inside))[0]),
    }
    return pl.DataFrame({"line": runs.layout.line, **columns}).fill_nan(None)


def terminals(lines: Sequence[Runs], dwell: Dwell, window: tuple[float, float]) -> pl.DataFrame:
    services = [service_time(dwell, np.nan_to_num(runs.boarded), np.nan_to_num(runs.alighted)) for runs in lines]
    rows = [
        (runs.layout.line, runs.layout.stops[0], *figures)
        for runs, at in zip(lines, turns(lines, services), strict=True)
        for planned, *figures in zip(at.planned, at.came_late, at.left - at.planned, _layovers(at), strict=True)
        if window[0] <= planned < window[1]
    ]
    schema = {"line": pl.String, "stop": pl.String, "came": pl.Float64, "left": pl.Float64, "layover": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row").fill_nan(None)


def _layovers(at: Turns) -> np.ndarray:
    published = at.planned - (at.came - at.came_late)
    return np.where(published <= LONGEST_LAYOVER_S, np.maximum(at.began - at.came, 0), np.nan)
