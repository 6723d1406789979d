"""From a simulated day's sums to the figures that are reported.

Give these a network on the host: on a device, slicing its tables takes longer than a small batch's days.
"""

from typing import Any

import numpy as np
import polars as pl

from transitjax.scenario.description import Scenario
from transitjax.scenario.network import Components, Network
from transitjax.simulator.day import Day
from transitjax.simulator.records import Tally, Trajectory


# The row types say JAX arrays, but here they hold NumPy ones, in double precision.
def _per(part: Any, total: Any) -> Any:
    """part / total, or NaN where the total is nothing."""
    return np.divide(part, total, out=np.full(np.broadcast(part, total).shape, np.nan), where=total > 1e-4)


def _tallies(days: Day) -> Tally:
    return Tally(*np.moveaxis(np.asarray(days.tally.data, float), -1, 0))


def _headway_sd(tally: Tally) -> np.ndarray:
    headways = np.where(tally.headways >= 2, tally.headways, 0)
    variance = _per(tally.headway_error_squared, headways) - _per(tally.headway_error, headways) ** 2
    return np.sqrt(np.maximum(variance, 0))


def _excess_wait(network: Network, tally: Tally) -> np.ndarray:
    """The mean wait of a passenger who comes at random, less what it is as published."""
    stops = network.stops.all
    gaps = tally.headways * stops.headway + tally.headway_error
    squares = tally.headway_error_squared + stops.headway * (gaps + tally.headway_error)
    return _per(squares, 2 * gaps) - stops.published_wait


def _mean_over_stops(values: np.ndarray) -> np.ndarray:
    return _per(np.nansum(values, axis=(1, 2)), np.isfinite(values).sum(axis=(1, 2)))


def _elapsed(network: Network, tally: Tally) -> np.ndarray:
    """Summed over measured trips, from the first stop's arrival to each stop's."""
    delay = np.asarray(tally.delay - tally.delay[..., :1])
    return delay + tally.visits * np.asarray(network.stops.all.arrival)


def by_replication(network: Network, days: Day, first: int) -> pl.DataFrame:
    tally = _tallies(days)
    total = Tally(*(field.sum(axis=(1, 2)) for field in tally))
    seconds = Components(*(_per(part, total.journeys) for part in total.seconds))
    last = np.asarray(network.stops.all.last_stop)[:, 0].astype(int)
    trip_time = _elapsed(network, tally)[:, np.arange(len(last)), last].sum(axis=1)
    trips = tally.visits[:, :, 0].sum(axis=1)
    columns = {
        "replication": first + np.arange(len(trip_time)),
        "passengers": total.journeys,
        **{f"{name}_s": value for name, value in seconds._asdict().items()},
        "weighted_s": seconds.weighted(network.weights),
        "transfers": total.transfers,
        "denied_passengers": total.denied_passengers,
        "wait_per_transfer_s": _per(total.transfer, total.transfers),
        "wait_per_denied_s": _per(total.denied, total.denied_passengers),
        "on_time_pct": 100 * _per(total.visits - total.early - total.late, total.visits),
        "early_pct": 100 * _per(total.early, total.visits),
        "late_pct": 100 * _per(total.late, total.visits),
        "trip_s": _per(trip_time, trips),
        "headway_sd_s": _mean_over_stops(_headway_sd(tally)),
        "start_delay_s": _per(tally.delay[:, :, 0].sum(axis=1), trips),
        "excess_wait_s": _mean_over_stops(_excess_wait(network, tally)),
        "bunched_pct": 100 * _per(total.bunched, total.headways),
        "big_gap_pct": 100 * _per(total.big_gaps, total.headways),
        "holds_per_trip": _per(total.holds, trips),
        "hold_s_per_trip": _per(total.hold, trips),
        "vehicle_hours": trip_time / 3600,
        "stranded_passengers": total.stranded,
    }
    return pl.DataFrame(columns).fill_nan(None)


class StopTotals:
    """Sums over replications at each stop, so that memory does not grow with their number."""

    def __init__(self, network: Network) -> None:
        self._network, self._days = network, 0
        self._tally = np.zeros((len(Tally._fields), *network.shape))
        self._sd = np.zeros((2, *network.shape))

    def add(self, days: Day) -> None:
        tally = _tallies(days)
        sd = _headway_sd(tally)
        self._days += len(sd)
        self._tally += np.sum(tally, axis=1)
        self._sd += [np.nansum(sd, axis=0), np.isfinite(sd).sum(axis=0)]

    def frame(self, scenario: Scenario) -> pl.DataFrame:
        """Means per visit, except for the counts per day: transfers and denied passengers."""
        tally, sd = Tally(*self._tally), _per(*self._sd)
        headway = np.asarray(self._network.stops.all.headway) + _per(tally.headway_error, tally.headways)
        values: dict[str, Any] = {
            "elapsed_s": _per(_elapsed(self._network, tally), tally.visits),
            "headway_s": headway,
            "headway_sd_s": sd,
            "headway_cv": _per(sd, headway),
            "boarded": _per(tally.boarded, tally.visits),
            "load": _per(tally.load, tally.visits),
            "hold_s": _per(tally.hold, tally.visits),
            "speed_change_kmh": _per(tally.speed_change, tally.visits),
            "transfers": tally.transfers / self._days,
            "wait_per_transfer_s": _per(tally.transfer, tally.transfers),
            "denied_passengers": tally.denied_passengers / self._days,
        }
        real = np.arange(self._network.shape[1]) <= np.asarray(self._network.stops.all.last_stop)
        return stop_labels(scenario).with_columns(**{k: pl.Series(v[real]) for k, v in values.items()}).fill_nan(None)


def stop_labels(scenario: Scenario) -> pl.DataFrame:
    rows = [(line.line, i, stop.stop) for line in scenario.lines for i, stop in enumerate(line.stops, 1)]
    return pl.DataFrame(rows, {"line": pl.String, "sequence": pl.Int64, "stop": pl.String}, orient="row")


def by_visit(scenario: Scenario, network: Network, days: Day, first: int, count: int) -> pl.DataFrame:
    """The trajectories of the first `count` of these days. Times are seconds after midnight."""
    assert days.trajectory is not None
    trips = network.trips.all
    running = trips.planned < trips.planned[:, -1:]
    line, trip = np.nonzero(running)
    labels = pl.DataFrame(
        {
            "line": pl.Series([each.line for each in scenario.lines]).gather(line),
            "trip": trip,
            "planned_start_s": trips.planned[running].astype(float) + scenario.start,
            "measured": trips.measured[running] > 0,
        }
    ).join(stop_labels(scenario), on="line", maintain_order="left_right")
    frames, lengths = [], np.array([len(each.stops) for each in scenario.lines])[line]
    for i, data in enumerate(np.asarray(days.trajectory.data[:count, : labels.height], float)):
        visit = Trajectory(*data.T)
        columns = {
            "arrival_s": visit.arrival + scenario.start,
            "departure_s": visit.departure + scenario.start,
            "hold_s": visit.hold,
            "speed_change_kmh": visit.speed_change,
            **{name: getattr(visit, name) for name in ("boarded", "alighted", "load", "left_behind")},
        }
        frame = pl.DataFrame({"replication": np.full(len(data), first + i), **labels.to_dict(), **columns})
        frames.append(frame.filter(np.repeat(days.ran[i][running], lengths)))
    return pl.concat(frames)
