"""Gather simulated days into the tables of a comparison."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from transitjax.control.base import Controller
from transitjax.execution.batch import RunStats
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.day import Day
from transitjax.simulator.records import Tally
from transitjax.study.compare.comparison import Comparison
from transitjax.study.compare.measures import Meter, Sums, per, service, sum_and_count
from transitjax.study.kinds import kind_of
from transitjax.study.statistics import intervals


class Collected:
    """One controller's days so far. The first `trajectories` keep their stop visits.

    Lines and stops are summed over days, so that memory hardly grows with their number.
    """

    def __init__(self, scenario: Scenario, network: NetworkArrays, trajectories: int) -> None:
        self._meter, self._trajectories = Meter(scenario, network), trajectories
        self._replications: list[pl.DataFrame] = []
        self._visits: list[pl.DataFrame] = []
        self._line_days: list[np.ndarray] = []
        self._lines: Sums = {}
        self._stops: Any = 0
        self._sd: Any = 0
        self.stats, self.days = RunStats(), 0

    def add(self, days: Day) -> None:
        reading = self._meter.read(days)
        self._replications.append(self._meter.by_replication(reading, self.days))
        if (wanted := self._trajectories - self.days) > 0:
            self._visits.append(self._meter.by_visit(days, self.days, wanted))
        sums = reading.lines
        self._line_days.append(np.array([self._meter.weighted(sums), sums["journeys"] + sums["transfers"]], np.float32))
        self._lines = {name: self._lines.get(name, 0) + value.sum(axis=0) for name, value in sums.items()}
        self._stops += reading.tally.sum(axis=0, dtype=float)
        self._sd += np.array(sum_and_count(reading.headway_sd, 0))
        self.days += len(days.stranded)

    def tables(self, baseline: "Collected") -> dict[str, pl.DataFrame]:
        tables = {"replications": pl.concat(self._replications), "stops": self._by_stop()}
        tables["lines"] = self._by_line(baseline)
        return tables | ({"trajectories": pl.concat(self._visits)} if self._visits else {})

    def _per_boarding(self) -> tuple[np.ndarray, np.ndarray]:
        """Each line's weighted seconds per boarding, and by [day, line] each day's error relative to it."""
        seconds, boardings = np.concatenate(self._line_days, axis=1, dtype=float)
        ratio = per(seconds.sum(axis=0), boardings.sum(axis=0))
        return ratio, per(seconds - ratio * boardings, seconds.mean(axis=0))

    def _by_line(self, baseline: "Collected") -> pl.DataFrame:
        day = {name: value / self.days for name, value in self._lines.items()}
        (own, error), (base, base_error) = self._per_boarding(), baseline._per_boarding()
        columns = {
            "line": [line.line for line in self._meter.scenario.lines],
            "trips": day["trips"],
            "boardings": day["journeys"] + day["transfers"],
            "waiting_s": per(day["waiting"], day["journeys"]),
            "weighted_s": own,
            "change_pct": 100 * (per(own, base) - 1),
            "change_ci95": 100 * per(own, base) * intervals(error - base_error),
            **service(day),
        }
        return pl.DataFrame(columns, nan_to_null=True)

    def _by_stop(self) -> pl.DataFrame:
        """Means per visit or per passenger, except for the counts per day."""
        tally, sd, stops = Tally(*np.moveaxis(self._stops, -1, 0)), per(*self._sd), self._meter.stops
        headway = stops.headway + per(tally.headway_error, tally.headways)
        values: dict[str, Any] = {
            "elapsed_s": per(self._meter.elapsed(tally), tally.visits),
            "headway_s": headway,
            "headway_sd_s": sd,
            "headway_cv": per(sd, headway),
            "boarded": per(tally.boarded, tally.visits),
            "load": per(tally.load, tally.visits),
            "hold_s": per(tally.hold, tally.visits),
            "speed_change_kmh": per(tally.speed_change, tally.visits),
            "transfers": tally.transfers / self.days,
            "wait_per_transfer_s": per(tally.transfer, tally.transfers),
            "denied_passengers": tally.denied_passengers / self.days,
            "passengers": tally.journeys / self.days,
            "waiting_s": per(tally.waiting, tally.journeys),
            "held_pct": 100 * per(tally.holds, tally.visits),
        }
        real = np.arange(sd.shape[1]) <= stops.last_stop
        return self._meter.stop_labels.hstack(pl.DataFrame({k: v[real] for k, v in values.items()}, nan_to_null=True))


def comparison(
    scenario: Scenario, seed: int, collected: dict[str, Collected], controllers: Mapping[str, Controller]
) -> Comparison:
    frames: dict[str, list[pl.DataFrame]] = {}
    for name, each in collected.items():
        for table, frame in each.tables(next(iter(collected.values()))).items():
            frames.setdefault(table, []).append(frame.select(pl.lit(name).alias("controller"), pl.all()))
    tables = {table: pl.concat(parts) for table, parts in frames.items()}
    return Comparison(
        scenario,
        int(seed),
        tables["replications"],
        tables["stops"],
        tables.get("trajectories"),
        runs={name: each.stats for name, each in collected.items()},
        lines=tables["lines"],
        kinds={name: kind_of(controllers[name]) for name in collected},
    )
