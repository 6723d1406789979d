"""The result of a sweep: tidy tables, with each controller paired against the baseline in the same case."""

import dataclasses
from collections.abc import Callable
from typing import Any

import polars as pl

from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Period
from transitjax.study.compare.answer import wrapped
from transitjax.study.compare.summary import summarise
from transitjax.study.statistics import Estimate, show
from transitjax.study.sweep.grid import Study
from transitjax.study.sweep.winners import label, who_wins_where, winners

_ROWS_PRINTED = 60


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SweepResult:
    """Both tables start with `case`, the grid's keys, `controller` and the options that were given in tables."""

    scenario: Scenario
    seed: int
    grid: dict[str, tuple[Any, ...]]
    disruptions: dict[str, tuple[Period, ...]]
    summary: pl.DataFrame
    """One row per case, controller and measure, with `mean` and `ci95`."""
    replications: pl.DataFrame
    """One row per case, controller and day."""
    versions: dict[str, str]

    @property
    def controllers(self) -> list[str]:
        return self.summary["controller"].unique(maintain_order=True).to_list()

    @property
    def varied(self) -> tuple[str, ...]:
        return tuple(key for key, values in self.grid.items() if len(values) > 1)

    @property
    def days(self) -> int:
        return self.replications["replication"].n_unique()

    def measure(self, key: str) -> pl.DataFrame:
        return self.summary.filter(pl.col("measure") == key)

    def __repr__(self) -> str:
        weighted, change = self.measure("weighted_s"), self.measure("change_pct")
        rows = [[*self.grid, "controller", "Weighted (s)", "Change (%)"]]
        for i in range(min(weighted.height, _ROWS_PRINTED)):
            labels = [label(weighted[key][i]) for key in (*self.grid, "controller")]
            pairs = ((weighted, 1), (change, 2))
            rows.append(labels + [show(Estimate(each["mean"][i], each["ci95"][i]), digits) for each, digits in pairs])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        pads = [str.ljust] * (len(widths) - 2) + [str.rjust] * 2
        table = ["   ".join(pad(cell, n) for pad, cell, n in zip(pads, row, widths, strict=True)) for row in rows]
        if weighted.height > _ROWS_PRINTED:
            table.append(f"and {weighted.height - _ROWS_PRINTED:,} more rows in the summary")
        return "\n".join(
            [
                *(line for sentence in who_wins_where(self, winners(self)) for line in (*wrapped(sentence), "")),
                f"{self.scenario.name}: {self.days:,} replications, seed {self.seed}\n",
                *table,
                f"\nMeans with 95% intervals. Change is against {self.controllers[0]} in the same case, paired.",
                *(f"Assumed: {text}" for text in self.scenario.assumptions),
            ]
        )


def gather(
    study: Study, read: Callable[[int], pl.DataFrame], versions: dict[str, str], *, widen_rare: bool
) -> SweepResult:
    """From every chunk, read by its number."""
    days, estimates = [], []
    for run in range(study.runs):
        first = run * study.chunks_per_run
        rows = pl.concat(map(read, range(first, first + study.chunks_per_run)))
        if run % len(study.entrants) == 0:
            baseline = rows
        days.append(rows.with_columns(run=pl.lit(run, pl.Int64), change_s=rows["weighted_s"] - baseline["weighted_s"]))
        estimates += [(run, key, *value) for key, value in summarise(rows, baseline, widen_rare=widen_rare).items()]
    schema = {"run": pl.Int64, "measure": pl.String, "mean": pl.Float64, "ci95": pl.Float64}
    labels = _labels(study)
    summary, replications = (
        pl.DataFrame([*labels[table["run"]], *table.drop("run")])
        for table in (pl.DataFrame(estimates, schema, orient="row"), pl.concat(days, rechunk=True))
    )
    return SweepResult(study.scenario, study.seed, study.grid, study.disruptions, summary, replications, versions)


def _labels(study: Study) -> pl.DataFrame:
    """A row per run."""
    cases = pl.DataFrame([{"case": i, **case} for i, case in enumerate(study.cases)])
    options = [entrant.options for entrant in study.entrants.values()]
    keys = dict.fromkeys(key for given in options for key in given)
    columns = [pl.Series(f"option_{key}", [given.get(key) for given in options], strict=False) for key in keys]
    controllers = pl.DataFrame([pl.Series("controller", list(study.entrants)), *columns])
    runs = pl.int_range(study.runs, eager=True)
    return cases[runs // len(options)].hstack(controllers[runs % len(options)])
