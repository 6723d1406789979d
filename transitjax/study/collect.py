"""Gather simulated days into the tables of a comparison."""

import jax
import polars as pl

from transitjax.scenario.description import Scenario
from transitjax.scenario.network import Network
from transitjax.simulator.batch import RunStats
from transitjax.simulator.day import Day
from transitjax.study.comparison import Comparison
from transitjax.study.measures import StopTotals, by_replication, by_visit


class Collected:
    """One controller's days so far. The first `trajectories` keep their stop visits."""

    def __init__(self, scenario: Scenario, network: Network, trajectories: int) -> None:
        self._scenario, self._network, self._trajectories = scenario, jax.device_get(network), trajectories
        self._totals = StopTotals(self._network)
        self._replications: list[pl.DataFrame] = []
        self._visits: list[pl.DataFrame] = []
        self.stats, self.days = RunStats(), 0

    def add(self, days: Day) -> None:
        self._replications.append(by_replication(self._network, days, self.days))
        if (wanted := self._trajectories - self.days) > 0:
            self._visits.append(by_visit(self._scenario, self._network, days, self.days, wanted))
        self._totals.add(days)
        self.days += len(days.stranded)

    def tables(self) -> dict[str, pl.DataFrame]:
        tables = {"replications": pl.concat(self._replications), "stops": self._totals.frame(self._scenario)}
        return tables | ({"trajectories": pl.concat(self._visits)} if self._visits else {})


def comparison(scenario: Scenario, seed: int, collected: dict[str, Collected]) -> Comparison:
    frames: dict[str, list[pl.DataFrame]] = {}
    for name, each in collected.items():
        for table, frame in each.tables().items():
            frames.setdefault(table, []).append(frame.select(pl.lit(name).alias("controller"), pl.all()))
    tables = {table: pl.concat(parts) for table, parts in frames.items()}
    runs = {name: each.stats for name, each in collected.items()}
    return Comparison(scenario, int(seed), tables["replications"], tables["stops"], tables.get("trajectories"), runs)
