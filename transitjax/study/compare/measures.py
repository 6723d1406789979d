"""From a simulated day's sums and visits to the figures that are reported."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from transitjax.scenario.arrays.network import Components, NetworkArrays, StopRow
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.day import Day
from transitjax.simulator.records import Tally, Trajectory
from transitjax.study.compare.layovers import Layovers
from transitjax.study.compare.shared_stops import SharedStops

Sums = dict[str, np.ndarray]
"""The fields of `Tally` and a few more, which add up over lines and over days alike."""


# The row types say JAX arrays, but here they hold NumPy ones, in double precision.
def per(part: Any, total: Any) -> Any:
    """part / total, or NaN where the total is nothing."""
    return np.divide(part, total, out=np.full(np.broadcast(part, total).shape, np.nan), where=total > 1e-4)


def sum_and_count(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Of those that are defined."""
    known = np.isfinite(values)
    return np.where(known, values, 0).sum(axis=axis), known.sum(axis=axis)


class Reading(NamedTuple):
    """Some days."""

    tally: np.ndarray
    """[day, line, stop, field]."""
    headway_sd: np.ndarray
    """[day, line, stop]."""
    lines: Sums
    """[day, line]."""
    shared: dict[str, np.ndarray]
    """[day]: the figures over all lines at shared stops."""


class Meter:
    """Measures a scenario's days on the host. On a device, slicing tables takes longer than a small batch's days."""

    def __init__(self, scenario: Scenario, network: NetworkArrays) -> None:
        self.scenario, self.network = scenario, jax.device_get(network)
        self._real = slice(len(scenario.lines)), slice(max(len(line.stops) for line in scenario.lines))
        rows: Any = np.asarray(self.network.stops.data[self._real], float)
        self.stops = StopRow(*np.moveaxis(rows, -1, 0))
        self._shared, self._layovers = SharedStops(scenario, self.network), Layovers(scenario, self.network)

    def read(self, days: Day) -> Reading:
        assert days.trajectory is not None
        data = np.asarray(days.tally.data)[:, *self._real]
        arrivals, ran = np.asarray(days.trajectory.all.arrival), np.asarray(days.ran)
        tally, last = Tally(*np.moveaxis(data, -1, 0)), np.asarray(self.stops.last_stop[:, 0], int)
        sums = dict(zip(Tally._fields, np.moveaxis(data.sum(axis=2, dtype=float), -1, 0), strict=True))
        sums["trips"], sums["start_delay"] = (np.asarray(each[..., 0], float) for each in (tally.visits, tally.delay))
        sums["trip_time"] = self.elapsed(tally)[:, np.arange(len(last)), last]
        sd, excess = self._evenness(tally)
        sums["sd"], sums["sd_stops"] = sum_and_count(sd, 2)
        sums["excess"], sums["excess_stops"] = sum_and_count(excess, 2)
        sums |= self._layovers.sums(arrivals, ran)._asdict()
        return Reading(data, sd, sums, self._at_shared_stops(arrivals, ran))

    def elapsed(self, tally: Tally) -> np.ndarray:
        """Summed over measured trips, from the first stop's arrival to each stop's."""
        delay = np.asarray(tally.delay, float)
        return np.asarray(delay - delay[..., :1] + tally.visits * self.stops.arrival)

    def _evenness(self, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
        """The sd of headways; and the mean wait of a passenger who comes at random, less what it is as published."""
        count, error, squared = (
            np.asarray(each, float) for each in (tally.headways, tally.headway_error, tally.headway_error_squared)
        )
        share = per(1, np.where(count >= 2, count, 0))
        gaps = count * self.stops.headway + error
        wait = per(squared + self.stops.headway * (gaps + error), 2 * gaps)
        return np.sqrt(np.maximum(squared * share - (error * share) ** 2, 0)), wait - self.stops.published_wait

    def _at_shared_stops(self, arrivals: np.ndarray, ran: np.ndarray) -> dict[str, np.ndarray]:
        gaps, published = self._shared.gaps(arrivals, ran), self._shared.published.wait
        number, bunched, big = (each @ np.isfinite(published[0]) for each in (gaps.number, gaps.bunched, gaps.big))
        return {
            "shared_excess_wait_s": per(*sum_and_count(gaps.wait - published, 1)),
            "shared_bunched_pct": 100 * per(bunched, number),
            "shared_big_gap_pct": 100 * per(big, number),
        }

    def weighted(self, sums: Sums) -> np.ndarray:
        return np.asarray(Components(*(sums[name] for name in Components._fields)).weighted(self.network.weights))  # type: ignore[arg-type]

    def by_replication(self, reading: Reading, first: int) -> pl.DataFrame:
        total = {name: value.sum(axis=1) for name, value in reading.lines.items()}
        journeys = total["journeys"]
        columns = {
            "replication": first + np.arange(len(journeys)),
            "passengers": journeys,
            **{f"{name}_s": per(total[name], journeys) for name in Components._fields},
            "weighted_s": per(self.weighted(total), journeys),
            "transfers": total["transfers"],
            "denied_passengers": total["denied_passengers"],
            "wait_per_transfer_s": per(total["transfer"], total["transfers"]),
            "wait_per_denied_s": per(total["denied"], total["denied_passengers"]),
            **service(total),
            "stranded_passengers": total["stranded"],
            **reading.shared,
        }
        return pl.DataFrame(columns, nan_to_null=True)

    @functools.cached_property
    def stop_labels(self) -> pl.DataFrame:
        rows = [(line.line, i, stop.stop) for line in self.scenario.lines for i, stop in enumerate(line.stops, 1)]
        return pl.DataFrame(rows, {"line": pl.String, "sequence": pl.Int64, "stop": pl.String}, orient="row")

    def by_visit(self, days: Day, first: int, count: int) -> pl.DataFrame:
        """The trajectories of the first `count` of these days. Times are seconds after midnight."""
        assert days.trajectory is not None
        scenario, trips = self.scenario, self.network.trips.all
        running = trips.planned < trips.planned[:, -1:]
        line, trip = np.nonzero(running)
        labels = pl.DataFrame(
            {
                "line": pl.Series([each.line for each in scenario.lines]).gather(line),
                "trip": trip,
                "planned_start_s": trips.planned[running].astype(float) + scenario.start,
                "measured": trips.measured[running] > 0,
            }
        ).join(self.stop_labels, on="line", maintain_order="left_right")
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


def service(sums: Sums) -> dict[str, np.ndarray]:
    """The figures of the buses, from a day's sums: the network's, or a line's."""
    visits, gaps, trips = sums["visits"], sums["headways"], sums["trips"]
    return {
        "on_time_pct": 100 * per(visits - sums["early"] - sums["late"], visits),
        "early_pct": 100 * per(sums["early"], visits),
        "late_pct": 100 * per(sums["late"], visits),
        "trip_s": per(sums["trip_time"], trips),
        "headway_sd_s": per(sums["sd"], sums["sd_stops"]),
        "start_delay_s": per(sums["start_delay"], trips),
        "excess_wait_s": per(sums["excess"], sums["excess_stops"]),
        "bunched_pct": 100 * per(sums["bunched"], gaps),
        "big_gap_pct": 100 * per(sums["big_gaps"], gaps),
        "holds_per_trip": per(sums["holds"], trips),
        "hold_s_per_trip": per(sums["hold"], trips),
        "vehicle_hours": sums["trip_time"] / 3600,
        "layover_s": per(sums["layover"], sums["layovers"]),
        "short_layover_pct": 100 * per(sums["short_layovers"], sums["layovers"]),
    }
