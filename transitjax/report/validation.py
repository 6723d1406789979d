"""A calibrated scenario against its records: a table by line, and a figure by stop."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.files.output import write_csv
from transitjax.ingest.records.fit.calibration import Calibration
from transitjax.ingest.records.fit.simulated import simulated_visits
from transitjax.ingest.records.read.days import Dates
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Checked
from transitjax.study.compare.comparison import aligned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_DRAWN_LINES = 12
MAX_KEPT_LINES = 100
"""In a scenario's provenance."""


def _total(values: pl.Expr, _: pl.Expr) -> pl.Expr:
    return pl.when(values.count() > 0).then(values.sum())


def _mean(values: pl.Expr, _: pl.Expr) -> pl.Expr:
    return values.mean()


def _of_all_gaps(values: pl.Expr, gaps: pl.Expr) -> pl.Expr:
    return pl.when(values.count() > 0).then((values * gaps).sum() / gaps.sum())


# A line's measure: its heading, and how it follows from a column of the stops and their numbers of gaps.
_OF_LINE: dict[str, tuple[str, str, Callable[[pl.Expr, pl.Expr], pl.Expr]]] = {
    "boardings": ("Boardings", "boardings", _total),
    "trip_s": ("Trip time (s)", "elapsed_s", lambda values, _: values.last()),
    "headway_sd_s": ("Headway sd (s)", "headway_sd_s", _mean),
    "load": ("Load", "load", _mean),
    "on_time_pct": ("On time (%)", "on_time_pct", _mean),
    "on_time_timepoints_pct": ("At timepoints (%)", "on_time_timepoints_pct", _mean),
    "excess_wait_s": ("Excess wait (s)", "excess_wait_s", _mean),
    "bunched_pct": ("Bunched (%)", "bunched_pct", _of_all_gaps),
    "big_gap_pct": ("Big gaps (%)", "big_gap_pct", _of_all_gaps),
    "vehicle_hours": ("Vehicle-hours", "vehicle_hours", _total),
}
# Measures of a line's trips at their first stop. They have no relative error.
_AT_TERMINAL = {
    "terminal_lateness_s": ("Late leaving (s)", pl.col("left").mean()),
    "terminal_correlation": ("Lateness carried over (correlation)", pl.corr("came", "left")),
    "layover_s": ("Layover (s)", pl.col("layover").mean()),
}
HEADINGS = {key: str(each[0]) for key, each in (*_OF_LINE.items(), *_AT_TERMINAL.items())}
DECIMALS = dict.fromkeys(("load", "bunched_pct", "big_gap_pct", "vehicle_hours"), 1) | {"terminal_correlation": 2}
_COLUMNS_PRINTED = 4
# A chart's column of the stops, its heading, and what to divide by.
_CHARTS = (("headway_sd_s", "Headway sd (s)", 1), ("elapsed_s", "Time from first stop (min)", 60), ("load", "Load", 1))
_SIDES = ("observed", "simulated")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Validation:
    """Each measure has an `observed_` and a `simulated_` column. What the records cannot show is null."""

    title: str
    lines: pl.DataFrame
    """A row covers all the lines of a route and direction. Measures along the line also have an `error_pct_` column."""
    stops: pl.DataFrame
    scenario: Scenario
    """The calibrated one, with this check in its `provenance`, for reports to show."""

    def __repr__(self) -> str:
        known = [key for key in HEADINGS if key in list(_OF_LINE)[:4] or self.lines[f"observed_{key}"].count()]
        text = [self.title]
        for first in range(0, len(known), _COLUMNS_PRINTED):
            shown = known[first : first + _COLUMNS_PRINTED]
            rows = [["Line", *(HEADINGS[key] for key in shown)]]
            rows += [[row["line"], *(cell(row, key) for key in shown)] for row in self.lines.iter_rows(named=True)]
            text += ["", *aligned(rows)]
        return "\n".join([*text, "", "Each cell is observed / simulated, and the simulation's error."])

    def plot(self) -> "Figure":
        """A row of charts for each line, or for the busiest where there are many."""
        from matplotlib.ticker import MaxNLocator

        from transitjax.report.style import INK, PaperFigure, colour, plain, styled

        busiest = self.lines.top_k(MAX_DRAWN_LINES, by="simulated_boardings")["line"].to_list()
        lines = [line for line in self.lines["line"] if line in busiest]
        with styled():
            figure = PaperFigure((10, 1.7 * len(lines) + 1.1), layout="constrained")
            grid = figure.subplots(len(lines), len(_CHARTS), squeeze=False)
            for row, line in zip(grid, lines, strict=True):
                stops = self.stops.filter(line=line)
                row[0].set_ylabel(f"Line {plain(line, 18)}", color=INK)
                for axes, (column, _, unit) in zip(row, _CHARTS, strict=True):
                    observed, simulated = (stops[f"{side}_{column}"].to_numpy() / unit for side in _SIDES)
                    axes.plot(stops["sequence"], observed, "o", markersize=3, color=INK, label="Observed", zorder=3)
                    axes.plot(stops["sequence"], simulated, color=colour(3), label="Simulated")
                    axes.set_ylim(0, 1.12 * np.nanmax([1, *observed, *simulated]))
                    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
                    if np.isnan(observed).all():
                        axes.text(0.03, 0.9, "Not in the records", transform=axes.transAxes, fontsize=8)
            for top, bottom, (_, heading, _) in zip(grid[0], grid[-1], _CHARTS, strict=True):
                top.set_title(heading)
                bottom.set_xlabel("Stop")
            cut = f"; the {len(lines)} busiest lines" if len(lines) < self.lines.height else ""
            figure.suptitle(plain(self.title + cut, 140))
            figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
        return figure


def cell(row: dict[str, float | None], key: str) -> str:
    """Observed / simulated, and the error."""
    decimals = DECIMALS.get(key, 0)
    both = " / ".join("-" if (value := row[f"{side}_{key}"]) is None else f"{value:,.{decimals}f}" for side in _SIDES)
    return both if (error := row.get(f"error_pct_{key}")) is None else f"{both} ({error:+z.1f}%)"


def validate(
    calibration: Calibration, dates: Dates | None = None, *, replications: int = 64, seed: int = 0
) -> Validation:
    """Simulate a calibrated scenario as it runs today, and set it beside the records.

    With `dates`, which the calibration must not have used, the records are those of these held-out days.
    """
    if not isinstance(calibration, Calibration):
        raise InputError(f"{type(calibration).__name__} is not a calibration; pass what calibrate returned")
    scenario = calibration.scenario.replace(disruptions=(), incidents=())
    evidence = calibration._evidence
    observed = evidence.observed(scenario, dates)
    layouts = {
        line.line: line for lines in evidence.variants.values() for line in lines if line.line in evidence.fitted
    }
    visits = simulated_visits(scenario, layouts, replications, seed)
    simulated, turns = evidence.measure(visits, evidence.records.unseen.clear(), scenario, False)
    columns = [*(column for _, column, _ in _OF_LINE.values()), "gaps"]
    labels = [(path.line, i, stop) for path in evidence.variants for i, stop in enumerate(path.stops, 1)]
    named = pl.DataFrame(labels, {"line": pl.String, "sequence": pl.Int64, "stop": pl.String}, orient="row")
    both = named.join(simulated, ["line", "sequence"], maintain_order="left")
    stops = both.join(observed.stops, ["line", "sequence"], suffix="_seen", maintain_order="left").select(
        "line",
        "sequence",
        "stop",
        *(
            pl.col(column + suffix).alias(f"{side}_{column}")
            for column in columns
            for side, suffix in zip(_SIDES, ("_seen", ""), strict=True)
        ),
    )
    measures = []
    for key, (_, column, over_stops) in _OF_LINE.items():
        seen, made = (over_stops(pl.col(f"{side}_{column}"), pl.col(f"{side}_gaps")) for side in _SIDES)
        error = pl.when(seen > 1e-3).then(100 * (made / seen - 1))
        measures += [seen.alias(f"observed_{key}"), made.alias(f"simulated_{key}"), error.alias(f"error_pct_{key}")]
    lines = stops.group_by("line", maintain_order=True).agg(measures)
    for side, trips in zip(_SIDES, (observed.turns, turns), strict=True):
        at_terminal = trips.group_by("line").agg(
            value.fill_nan(None).alias(f"{side}_{key}") for key, (_, value) in _AT_TERMINAL.items()
        )
        lines = lines.join(at_terminal, "line", "left", maintain_order="left")
    title = f"Against the {'same' if dates is None else 'held-out'} records: {observed.days}"
    provenance = calibration.scenario.provenance.replace(
        checked_against=observed.days, held_out=dates is not None, checked=_checked(lines)
    )
    return Validation(title, lines, stops, calibration.scenario.replace(provenance=provenance))


def _checked(lines: pl.DataFrame) -> list[Checked]:
    def figures(row: dict[str, float | None], side: str) -> dict[str, float]:
        return {key: round(value, 2) for key in HEADINGS if (value := row[f"{side}_{key}"]) is not None}

    busiest = lines.sort("simulated_boardings", descending=True, nulls_last=True).head(MAX_KEPT_LINES).fill_nan(None)
    rows = busiest.iter_rows(named=True)
    return [Checked(line=row["line"], **{side: figures(row, side) for side in _SIDES}) for row in rows]


def write_validation(validation: Validation, folder: Path) -> None:
    from transitjax.report.style import styled

    for name, table in (("validation", validation.lines), ("validation-stops", validation.stops)):
        write_csv(table.with_columns(pl.col(pl.Float64).round(2)), folder / f"{name}.csv")
    with styled():
        validation.plot().savefig(folder / "validation.png")
