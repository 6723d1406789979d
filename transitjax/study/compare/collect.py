"""Gather simulated days into the tables of a comparison."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from transitjax.control.controller import Controller
from transitjax.execution.batch import Days, RunStats
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.readings import STOP_RATIOS
from transitjax.simulator.setting import Setting
from transitjax.study.compare.comparison import Comparison
from transitjax.study.compare.measures import by_day, named, per, service, weighted
from transitjax.study.compare.recipe import Recipe
from transitjax.study.compare.trajectories import stop_labels, trajectories
from transitjax.study.kinds import kind_of
from transitjax.study.statistics import half_width, intervals

# A line's interval takes its spread from at most so many days, which settle that to within about 2%.
_DAYS_FOR_SPREAD = 2048


class Collected:
    """One controller's days so far.

    Each day's figures go into arrays of their final size, and lines and stops are summed over days. So memory grows
    with the number of days by no more than the result does.
    """

    def __init__(self, scenario: Scenario, setting: Setting, replications: int) -> None:
        self._scenario, self._setting, self._replications = scenario, setting, replications
        self._figures: dict[str, np.ndarray] = {}
        self._visits: list[pl.DataFrame] = []
        self._line_days = np.zeros((2, min(replications, _DAYS_FOR_SPREAD), len(scenario.lines)), np.float32)
        self._stops: Any = 0.0
        self._moments: Any = 0.0
        self.stats, self.days = RunStats(), 0

    def add(self, days: Days) -> None:
        weights, these = self._setting.network.weights, slice(self.days, self.days + len(days.lines))
        for name, values in by_day(days, weights).items():
            if name not in self._figures:
                self._figures[name] = np.empty(self._replications)
            self._figures[name][these] = values
        if days.visits is not None:
            self._visits.append(trajectories(self._scenario, self._setting, days, self.days))
        if room := self._line_days[:, these].shape[1]:
            lines = named(days.lines[:room])
            self._line_days[:, these] = weighted(lines, weights), lines["journeys"] + lines["transfers"]
        self._stops += days.stops.astype(float)
        self._moments += days.moments.astype(float)
        self.days = these.stop

    def tables(self, baseline: "Collected") -> dict[str, pl.DataFrame]:
        replications = pl.DataFrame({"replication": np.arange(self.days), **self._figures}, nan_to_null=True)
        tables = {"replications": replications, "stops": self._by_stop(), "lines": self._by_line(baseline)}
        return tables | ({"trajectories": pl.concat(self._visits)} if self._visits else {})

    def _per_boarding(self) -> tuple[np.ndarray, np.ndarray]:
        """Each line's weighted seconds per boarding, and by [day, line] the first days' errors relative to it."""
        sums, (seconds, boardings) = named(self._stops.sum(axis=1)), self._line_days.astype(float)
        ratio = per(weighted(sums, self._setting.network.weights), sums["journeys"] + sums["transfers"])
        return ratio, per(seconds - ratio * boardings, seconds.mean(axis=0))

    def _by_line(self, baseline: "Collected") -> pl.DataFrame:
        day = named(self._stops.sum(axis=1) / self.days)
        (own, error), (base, base_error) = self._per_boarding(), baseline._per_boarding()
        columns = {
            "line": [line.line for line in self._scenario.lines],
            "trips": day["trips"],
            "boardings": day["journeys"] + day["transfers"],
            "waiting_s": per(day["waiting"], day["journeys"]),
            "weighted_s": own,
            "change_pct": 100 * (per(own, base) - 1),
            "change_ci95": 100 * per(own, base) * intervals(error - base_error) * np.sqrt(len(error) / self.days),
            **service(day),
        }
        return pl.DataFrame(columns, nan_to_null=True)

    def _intervals_by_stop(self) -> dict[str, np.ndarray]:
        """By the delta method, from sums over the days."""
        sums, found = named(self._stops), {}
        for place, (name, (top, bottom)) in enumerate(STOP_RATIOS.items()):
            ratio, (tops, mixed, bottoms) = per(sums[top], sums[bottom]), self._moments[..., place]
            squared_errors = np.maximum(tops - 2 * ratio * mixed + ratio**2 * bottoms, 0)
            sd = per(np.sqrt(per(squared_errors, self.days - 1)) * self.days, sums[bottom])
            found[f"{name}_ci95"] = half_width(sd, self.days)
        return found

    def _by_stop(self) -> pl.DataFrame:
        """Means per visit or per passenger, except for the counts per day."""
        sums, stops = named(self._stops), self._setting.network.stops.all
        visits, sd = sums["visits"], per(sums["sd"], sums["sd_stops"])
        headway = stops.headway + per(sums["headway_error"], sums["headways"])
        values: dict[str, Any] = {
            "elapsed_s": per(sums["delay"] - sums["delay"][:, :1], visits) + stops.arrival,
            "headway_s": headway,
            "headway_sd_s": sd,
            "headway_cv": per(sd, headway),
            "boarded": per(sums["boarded"], visits),
            "load": per(sums["load"], visits),
            "hold_s": per(sums["hold"], visits),
            "speed_change_kmh": per(sums["speed_change"], visits),
            "transfers": sums["transfers"] / self.days,
            "wait_per_transfer_s": per(sums["transfer"], sums["transfers"]),
            "denied_passengers": sums["denied_passengers"] / self.days,
            "passengers": sums["journeys"] / self.days,
            "waiting_s": per(sums["waiting"], sums["journeys"]),
            "held_pct": 100 * per(sums["holds"], visits),
        }
        values |= self._intervals_by_stop()
        values["headway_cv_ci95"] = per(values["headway_sd_s_ci95"], headway)
        real = np.arange(sd.shape[1]) <= stops.last_stop
        columns = pl.DataFrame({name: value[real] for name, value in values.items()}, nan_to_null=True)
        return stop_labels(self._scenario).hstack(columns)


def comparison(
    scenario: Scenario,
    seed: int,
    collected: dict[str, Collected],
    controllers: Mapping[str, Controller],
    *,
    random: bool,
) -> Comparison:
    frames: dict[str, list[pl.DataFrame]] = {}
    for name, each in collected.items():
        for table, frame in each.tables(next(iter(collected.values()))).items():
            frames.setdefault(table, []).append(frame.select(pl.lit(name).alias("controller"), pl.all()))
    tables = {table: pl.concat(parts) for table, parts in frames.items()}
    return Comparison(
        scenario=scenario,
        seed=int(seed),
        replications=tables["replications"],
        stops=tables["stops"],
        trajectories=tables.get("trajectories"),
        runs={name: each.stats for name, each in collected.items()},
        lines=tables["lines"],
        kinds={name: kind_of(controllers[name]) for name in collected},
        widens_rare=random,
        settings=Recipe.of({name: controllers[name] for name in collected}, noise=random),
    )
