"""What the records show by themselves: where time is lost, which starts are late, and where buses bunch."""

import itertools
from collections.abc import Collection

import numpy as np
import polars as pl

from transitjax.diagnosis.service import Service
from transitjax.diagnosis.waiting import hour_of, ratio, sums_by
from transitjax.ingest.records.fit import robust
from transitjax.scenario.schema.parts import OnTime

PERCENTILES = {"p10_s": 0.1, "p50_s": 0.5, "p90_s": 0.9}
_MOST_LINKS_AS_SEGMENTS = 12


def daily_figures(service: Service, timepoints: Collection[str], on_time: OnTime) -> pl.DataFrame:
    """A row for each day. Days are the unit of noise, since a day's trips share its weather and its traffic."""
    inside, stops = service.inside, service.runs.layout.stops
    number, days = np.searchsorted(service.days, service.runs.day[inside]), len(service.days)

    def mean_by_day(values: np.ndarray) -> np.ndarray:
        own = values[inside].reshape(inside.sum(), -1)
        return ratio(*(sums_by(number, each, days).sum(axis=1) for each in (own, np.isfinite(own).astype(float))))

    lateness, gaps, unknown = service.lateness, service.gaps, np.full(days, np.nan)
    punctual = 100 * np.where(np.isnan(lateness), np.nan, (lateness >= -on_time.early_s) & (lateness <= on_time.late_s))
    taken, allowed = service.between(0, len(stops) - 1)
    columns = {
        "line": service.line,
        "day": service.days,
        "trips": np.bincount(number, minlength=days),
        "trip_s": mean_by_day(taken),
        "scheduled_trip_s": mean_by_day(allowed),
        "start_delay_s": mean_by_day(service.start_lateness),
        "on_time_pct": mean_by_day(punctual),
        "on_time_timepoints_pct": mean_by_day(punctual[:, :-1][:, [stop in timepoints for stop in stops[:-1]]]),
        "excess_wait_s": unknown if gaps is None else gaps.excess_wait,
        "bunched_pct": unknown if gaps is None else 100 * mean_by_day(gaps.bunched),
    }
    return pl.DataFrame(columns).fill_nan(None)


def link_table(service: Service) -> pl.DataFrame:
    """A row for each link, from leaving one stop to leaving the next, without any wait there for the timetable.

    `lost_s` is the mean time over the timetable's, or without a timetable over that of the quickest tenth of buses.
    """
    runs, inside, stops = service.runs, service.inside, service.runs.layout.stops
    taken, allowed = (
        np.column_stack(each)[inside]
        for each in zip(*(service.between(*link) for link in itertools.pairwise(range(len(stops)))), strict=True)
    )
    taken -= runs.hold[inside, 1:]
    percentiles = {name: robust.quantile(taken, share) for name, share in PERCENTILES.items()}
    lost = taken - (allowed if service.has_timetable else percentiles["p10_s"])
    load = runs.load[inside, :-1]
    load = np.where(np.isnan(load), robust.mean(load), load)
    # An untimed trip is delayed like the others, and its passengers count too.
    trips = (runs.passed[inside, :-1] & runs.passed[inside, 1:]).sum(axis=0) / len(service.days)
    lateness = service.lateness[inside, 1:]
    columns = {
        "line": service.line,
        "sequence": np.arange(1, len(stops)),
        "from_stop": stops[:-1],
        "to_stop": stops[1:],
        "trips": np.isfinite(taken).sum(axis=0),
        "scheduled_s": robust.mean(allowed),
        "mean_s": robust.mean(taken),
        **percentiles,
        "lost_s": robust.mean(lost),
        "load": robust.mean(load),
        "passenger_hours_lost": trips * robust.mean(lost * load) / 3600,
        **{f"late_{name}": robust.quantile(lateness, share) for name, share in PERCENTILES.items()},
    }
    return pl.DataFrame(columns).fill_nan(None)


def segment_table(service: Service, timepoints: Collection[str]) -> pl.DataFrame:
    """Running times from timepoint to timepoint and end to end, for the trips that start in each hour."""
    stops, hour = service.runs.layout.stops, hour_of(service.start)
    inner = [place for place, stop in enumerate(stops[1:-1], 1) if stop in timepoints]
    if len(inner) < 2 and len(stops) - 1 <= _MOST_LINKS_AS_SEGMENTS:
        inner = list(range(1, len(stops) - 1))
    segments = list(dict.fromkeys([*itertools.pairwise([0, *inner, len(stops) - 1]), (0, len(stops) - 1)]))
    taken, allowed = (
        np.column_stack(each) for each in zip(*(service.between(*ends) for ends in segments), strict=True)
    )
    frames = []
    for each in np.unique(hour[service.inside]):
        trips = service.inside & (hour == each)
        columns = {
            "line": service.line,
            "segment": np.arange(1, len(segments) + 1),
            "from_stop": [stops[first] for first, _ in segments],
            "to_stop": [stops[last] for _, last in segments],
            "whole_trip": [ends == (0, len(stops) - 1) for ends in segments],
            "hour": int(each),
            "trips": np.isfinite(taken[trips]).sum(axis=0),
            "scheduled_s": robust.mean(allowed[trips]),
            **{name: robust.quantile(taken[trips], share) for name, share in PERCENTILES.items()},
        }
        frames.append(pl.DataFrame(columns))
    return pl.concat(frames).filter(pl.col("trips") > 0).sort("segment", "hour").fill_nan(None)


def start_table(service: Service, on_time: OnTime) -> pl.DataFrame:
    """How late the trips of each hour left the stop at which they were due to begin."""
    late = pl.col("late")
    trips = pl.DataFrame({"hour": hour_of(service.start), "late": service.start_lateness}).filter(service.inside)
    by_hour = (
        trips.drop_nans()
        .group_by("hour")
        .agg(
            trips=pl.len().cast(pl.Int64),
            **{name: late.quantile(share, "linear") for name, share in PERCENTILES.items()},
            early_pct=100 * (late < -on_time.early_s).mean(),
            late_pct=100 * (late > on_time.late_s).mean(),
        )
    )
    return by_hour.sort("hour").select(pl.lit(service.line).alias("line"), pl.all())


def bunching_table(service: Service) -> pl.DataFrame:
    """At each stop, the share of the buses that start in each hour which come bunched. It is empty for a sample."""
    stops, hour = service.runs.layout.stops, hour_of(service.start)
    bunched = np.full(service.arrival.shape, np.nan) if service.gaps is None else service.gaps.bunched
    gaps, close = (sums_by(hour, each, hour.max() + 1) for each in (np.isfinite(bunched).astype(float), bunched))
    hours, places = np.nonzero(gaps)
    table = pl.DataFrame(
        {
            "sequence": places + 1,
            "stop": pl.Series(stops).gather(places),
            "hour": hours,
            "gaps": gaps[hours, places].astype(int),
            "bunched_pct": 100 * close[hours, places] / gaps[hours, places],
        }
    )
    return table.sort("sequence", "hour").select(pl.lit(service.line).alias("line"), pl.all())


def worst_stretch(lost: np.ndarray, *, share: float) -> tuple[int, int]:
    """The first and last of the fewest links in a row that lose this share of the most that any such row loses."""
    reached = np.append(0, np.cumsum(np.nan_to_num(lost)))
    sums = np.triu(reached[None, :] - reached[:, None])
    starts, ends = np.nonzero(sums >= share * sums.max())
    best = np.lexsort((-sums[starts, ends], np.where(ends > starts, ends - starts, len(reached))))[0]
    return int(starts[best]), int(ends[best]) - 1
