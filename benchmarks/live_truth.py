"""What the buses of a recording really did, from their later positions. It shares no code with the tracker."""

import datetime as dt
import zipfile
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

NEAR_M = 20
"""A bus is at a stop from this far before it to this far past it."""
_OFF_SHAPE_M, _TERMINAL_M, _LONGEST_SILENCE_S = 50, 100, 90


class Truth(NamedTuple):
    reports: pl.DataFrame
    """`vehicle`, `trip`, `reported`, `speed`, `metres` along the shape, and the timetable's time there, `due_here`."""
    visits: pl.DataFrame
    """`vehicle`, `trip`, `stop` (from 0), `stop_metres`, `timepoint`, `due`, and the real `arrived` and `left`."""


def _flat(frame: pl.DataFrame, lat: str, lon: str) -> np.ndarray:
    north, east = (frame[name].cast(pl.Float64).to_numpy() for name in (lat, lon))
    return 111_195 * (north + 1j * east * np.cos(np.radians(38.9)))


def _along(shape: np.ndarray, points: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Metres along a shape, each point at most its `reach` past the one before. NaN for one that is off it."""
    sides = np.diff(shape)
    starts, found, last = np.cumsum(abs(sides)) - abs(sides), [], None
    for point, most in zip(points, reach, strict=True):
        share = np.clip(((point - shape[:-1]) * sides.conj()).real / np.maximum(abs(sides) ** 2, 1e-9), 0, 1)
        metres, miss = starts + share * abs(sides), abs(shape[:-1] + share * sides - point)
        if last is not None:
            miss = np.where((metres > last - 700) & (metres < last + most), miss + 0.02 * abs(metres - last), np.inf)
            miss -= 0.02 * abs(metres[miss.argmin()] - last)
        on_it = miss.min() <= _OFF_SHAPE_M
        found.append(metres[miss.argmin()] if on_it else np.nan)
        last = found[-1] if on_it else None
    return np.array(found)


def _passing(times: np.ndarray, metres: np.ndarray, marks: np.ndarray) -> np.ndarray:
    after = np.searchsorted(metres, marks).clip(1, len(times) - 1)
    share = (marks - metres[after - 1]) / np.maximum(metres[after] - metres[after - 1], 1e-9)
    gap = times[after] - times[after - 1]
    return np.where((share >= 0) & (share <= 1) & (gap <= _LONGEST_SILENCE_S), times[after - 1] + share * gap, np.nan)


def read_truth(folder: Path, date: str, zone: str) -> Truth:
    with zipfile.ZipFile(folder / "gtfs.zip") as feed:
        trips, calls, stops, shapes = (
            pl.read_csv(feed.read(f"{name}.txt"), infer_schema=False)
            for name in ("trips", "stop_times", "stops", "shapes")
        )
    midnight = dt.datetime.fromisoformat(date).replace(tzinfo=ZoneInfo(zone)).timestamp()
    seen = pl.read_csv(folder / "vehicle-positions.csv", infer_schema=False).select(
        vehicle="vehicle.vehicle.id",
        trip="vehicle.trip.trip_id",
        reported=pl.col("vehicle.timestamp").cast(pl.Int64),
        speed=pl.col("vehicle.position.speed").cast(pl.Float64),
        lat="vehicle.position.latitude",
        lon="vehicle.position.longitude",
    )
    calls = calls.filter(pl.col("trip_id").is_in(seen["trip"].implode())).join(stops, on="stop_id")
    reports, visits = [], []
    for (vehicle, trip), own in seen.sort("reported").group_by("vehicle", "trip", maintain_order=True):
        points = shapes.filter(shape_id=trips.filter(trip_id=trip)["shape_id"][0])
        shape = _flat(points.sort(pl.col("shape_pt_sequence").cast(pl.Int64)), "shape_pt_lat", "shape_pt_lon")
        called = calls.filter(trip_id=trip).sort(pl.col("stop_sequence").cast(pl.Int64))
        at = _along(shape, _flat(called, "stop_lat", "stop_lon"), np.full(called.height, 3000))
        due = midnight + np.array([np.array(each.split(":"), int) @ [3600, 60, 1] for each in called["arrival_time"]])
        times = own["reported"].to_numpy()
        metres = _along(shape, _flat(own, "lat", "lon"), 200 + 30 * np.diff(times, prepend=times[0]))
        # A bus on layover drives about. Its trip begins when it leaves the terminal for the last time.
        begun = np.flatnonzero(metres < np.nanmin(at) + _TERMINAL_M).max(initial=0)
        metres[:begun] = np.nan
        placed, known = ~np.isnan(metres), ~np.isnan(at)
        due_here = np.interp(metres, at[known], due[known])
        reports.append(own.drop("lat", "lon").with_columns(metres=metres, due_here=due_here))
        if placed.sum() > 1:
            path = times[placed], np.maximum.accumulate(metres[placed])
            leaving = np.append(at[0] + _TERMINAL_M, at[1:] + NEAR_M)
            real = {"arrived": _passing(*path, at - NEAR_M), "left": _passing(*path, leaving)}
            timetable = {"stop_metres": at, "timepoint": called["timepoint"] == "1", "due": due}
            visits.append(pl.DataFrame({"vehicle": vehicle, "trip": trip, "stop": range(len(at)), **timetable, **real}))
    return Truth(pl.concat(reports).fill_nan(None), pl.concat(visits).fill_nan(None))
