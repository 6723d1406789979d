"""The result of a diagnosis: its tables, its findings in words, and the folder that it is saved as."""

import dataclasses
import json
import textwrap
from pathlib import Path
from typing import Any

import polars as pl

from transitjax.diagnosis.words import Finding, findings
from transitjax.files.output import new_folder, write_csv
from transitjax.files.times import format_time
from transitjax.scenario.schema.parts import OnTime

FORMAT = 1
TABLES = ("lines", "days", "links", "segments", "starts", "bunching", "causes", "changes")
_LINES_PRINTED = 20
_PLAIN = (
    *("trips", "trip_s", "scheduled_trip_s", "start_delay_s", "on_time_pct", "on_time_timepoints_pct", "absent_pct"),
    *("excess_wait_s", "simulated_excess_wait_s", "bunched_pct", "passenger_hours_lost", "main_cause", "no_cause"),
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """Where and why each route and direction is unreliable. In every table, what the records cannot show is null."""

    lines: pl.DataFrame
    """A row for each line, the least reliable first."""
    days: pl.DataFrame
    """Each line's figures on each day."""
    links: pl.DataFrame
    """The time taken and lost from each stop to the next, and the passenger-hours that this costs in a day."""
    segments: pl.DataFrame
    """Percentiles of running time between timepoints, beside the timetable's, by the hour in which trips start."""
    starts: pl.DataFrame
    """Percentiles of lateness at the first stop, by hour."""
    bunching: pl.DataFrame
    """The share of bunched buses by stop and hour."""
    causes: pl.DataFrame
    """Each cause's seconds and share of the excess wait, on the lines whose calibration fits."""
    changes: pl.DataFrame
    """The differences from the dates `against`, if any were given."""
    stops: pl.DataFrame
    """The name and coordinates of each stop."""
    window: tuple[float, float]
    dates: str
    against: str | None
    on_time: OnTime
    replications: int
    seed: int
    warnings: tuple[str, ...]
    account: tuple[str, ...]
    """What became of the rows that were given, and what the calibration assumed."""

    @property
    def title(self) -> str:
        return f"Trips that start {format_time(self.window[0])}-{format_time(self.window[1])}, {self.dates}"

    def findings(self) -> list[Finding]:
        """For each line, sentences on where it is unreliable, why, and whether that has changed."""
        return findings(
            self.lines, self.causes, self.changes, dict(self.stops.select("stop", "name").drop_nulls().rows())
        )

    def __repr__(self) -> str:
        text, found = [self.title], self.findings()
        for finding in found[:_LINES_PRINTED]:
            text += ["", f"Line {finding.line}, {finding.ends}"]
            for label, sentences in (("Where", finding.where), ("Why", finding.why), ("Change", finding.change)):
                text += textwrap.wrap(
                    f"{label}: {sentences}", 118, initial_indent="  ", subsequent_indent="    "
                ) * bool(sentences)
        if found[_LINES_PRINTED:]:
            text += ["", f"And {len(found) - _LINES_PRINTED:,} more lines, in the tables."]
        return "\n".join(text)

    def to_dict(self) -> dict[str, Any]:
        """What `diagnose --json` prints."""
        lines = {}
        for row in self.lines.iter_rows(named=True):
            link = {"from_stop": row["worst_from_stop"], "to_stop": row["worst_to_stop"], "lost_s": row["worst_lost_s"]}
            lines[row["line"]] = {name: row[name] for name in _PLAIN} | {
                "worst_link": None if link["from_stop"] is None else link,
                "causes": _by_first_column(self.causes.filter(line=row["line"]).drop("line")),
                "changes": _by_first_column(self.changes.filter(line=row["line"]).drop("line")),
            }
        about = {"window": "-".join(map(format_time, self.window)), "dates": self.dates, "against": self.against}
        simulation = {"replications": self.replications, "seed": self.seed}
        return {"format": FORMAT, **about, **simulation, "lines": lines, "warnings": list(self.warnings)}

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the tables as CSV files, and the findings as `diagnosis.json`. `write_report` writes the page."""
        with new_folder(Path(folder), overwrite=overwrite) as draft:
            self.write_files(draft)

    def write_files(self, folder: Path) -> None:
        for name in TABLES:
            write_csv(getattr(self, name).with_columns(pl.col(pl.Float64).round(2)), folder / f"{name}.csv")
        (folder / "diagnosis.json").write_text(json.dumps(self.to_dict(), indent=1, allow_nan=False), encoding="utf-8")


def _by_first_column(table: pl.DataFrame) -> dict[str, dict[str, Any]]:
    return {name: dict(zip(table.columns[1:], values, strict=True)) for name, *values in table.rows()}
