"""What the records show, measured as the simulator measures itself."""

from typing import NamedTuple

import numpy as np
import polars as pl

from transitjax.ingest.records import robust
from transitjax.ingest.records.counts import whole_trips
from transitjax.ingest.records.dwell import service_time
from transitjax.ingest.records.line import FittedLine
from transitjax.ingest.records.runs import Runs, interpolate
from transitjax.scenario.parts import Dwell


class Observed(NamedTuple):
    stops: pl.DataFrame
    """Line, sequence, headway_sd_s, elapsed_s, load, and boardings in a day's window."""
    days: str


def observe(runs: Runs, fitted: FittedLine, dwell: Dwell, window: tuple[float, float]) -> pl.DataFrame:
    """A row per stop. `runs` includes the trips around the window, which lead and overtake those in it."""
    inside = runs.starting(*window)
    service = service_time(dwell, np.nan_to_num(runs.boarded), np.nan_to_num(runs.alighted))
    arrival = interpolate(runs.arrivals(service), runs.elapsed)
    trips = inside.sum() / len(np.unique(runs.day[inside]))
    if not fitted.complete:
        trips = fitted.trips_per_hour * (window[1] - window[0]) / 3600

    whole = (arrival - arrival[:, :1])[inside]
    whole = whole[robust.believable(whole[:, -1])]
    headways_known = fitted.complete and runs.seen[inside].any(axis=1).mean() > 0.9
    columns = {
        "sequence": np.arange(1, arrival.shape[1] + 1),
        "headway_sd_s": headway_sd(arrival, runs.day, inside) if headways_known else np.full(arrival.shape[1], np.nan),
        "elapsed_s": robust.mean(whole),
        "load": robust.mean(runs.load[inside]),
        "boardings": trips * robust.mean(whole_trips(runs.where(inside))[0]),
    }
    return pl.DataFrame({"line": runs.layout.line, **columns}).fill_nan(None)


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
