"""The result of a comparison, and its stored form."""

import dataclasses
import json
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.execution.batch import RunStats
from transitjax.files.output import new_folder, unguarded, write_csv
from transitjax.files.settings import take_format
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.record import RecordError
from transitjax.study.compare import recipe
from transitjax.study.compare.answer import MAIN_MEASURES, answer
from transitjax.study.compare.paper_table import USUAL, PaperTable, as_latex, as_markdown
from transitjax.study.compare.summary import MEASURES, OF_SOME_NETWORKS, resting_on_few_days, summarise
from transitjax.study.statistics import FEW_DAYS, Estimate, change_pct, show

FORMAT = 1

FEW_DAYS_NOTE = f"Seen on fewer than {FEW_DAYS} days, so the figure is rough and its interval wide; run more days."
_TABLES = ("replications", "stops", "trajectories", "lines", "what_ifs")
_BELIEFS = "beliefs.json"
_TEXT = ("controller", "line", "stop", "case")
_WHOLE = ("replication", "sequence", "trip")


def aligned(rows: list[list[str]]) -> list[str]:
    """A table for the terminal, with its first column to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]


def installed_versions() -> dict[str, str]:
    return {package: version(package) for package in ("transitjax", "jax")}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Controllers on the same random days. Each data frame has a `controller` column."""

    scenario: Scenario
    seed: int
    replications: pl.DataFrame
    """One row per controller and replication."""
    stops: pl.DataFrame
    """One row per controller and stop, averaged over replications."""
    trajectories: pl.DataFrame | None
    """One row per stop visit, if they were asked for."""
    runs: dict[str, RunStats]
    """By controller, in the order given. The first is the baseline."""
    versions: dict[str, str] = dataclasses.field(default_factory=installed_versions)
    lines: pl.DataFrame | None = None
    """One row per controller and line, over all replications. An earlier release saved none."""
    what_ifs: pl.DataFrame | None = None
    """One row per case and replication, for the best controller, if they were asked for."""
    kinds: dict[str, str] = dataclasses.field(default_factory=dict)
    """By controller: the built-in one that it is, or empty for a user's own."""
    widens_rare: bool = False
    """Whether intervals allow for rare days. They do not without noise, nor in results from an earlier release."""
    settings: recipe.Recipe | None = None
    """Those of every controller and solver, the precision and the versions. An earlier release saved none."""
    beliefs: Scenario | None = None
    """The scenario as the controllers took it to be, if that was given."""

    @property
    def baseline(self) -> str:
        return next(iter(self.runs))

    @property
    def days(self) -> int:
        return self.replications.height // len(self.runs)

    def daily(self, controller: str, measure: str = "weighted_s") -> np.ndarray:
        """By replication, with NaN where it is undefined."""
        rows = self.replications.filter(pl.col("controller") == controller)
        return rows[measure].cast(pl.Float64).to_numpy() if measure in rows else np.full(rows.height, np.nan)

    def ranking(self) -> list[str]:
        """The controllers after the baseline, from the least weighted time to the most."""
        changes = {name: change_pct(self.daily(name), self.daily(self.baseline)).mean for name in list(self.runs)[1:]}
        return sorted((name for name in changes if changes[name] is not None), key=lambda name: changes[name] or 0)

    def summary(self) -> dict[str, dict[str, Estimate]]:
        """Controller: measure: (mean, ci95)."""
        rows = {name: self.replications.filter(pl.col("controller") == name) for name in self.runs}
        return {name: summarise(own, rows[self.baseline], widen_rare=self.widens_rare) for name, own in rows.items()}

    def few_days(self) -> dict[str, list[str]]:
        """By controller, the measures that rest on few days."""
        rows = {name: self.replications.filter(pl.col("controller") == name) for name in self.runs}
        return {name: resting_on_few_days(own) if self.widens_rare else [] for name, own in rows.items()}

    def to_frame(self) -> pl.DataFrame:
        """The summary as a tidy table: controller, measure, mean, ci95."""
        rows = [(name, key, *value) for name, values in self.summary().items() for key, value in values.items()]
        schema = {"controller": pl.String, "measure": pl.String, "mean": pl.Float64, "ci95": pl.Float64}
        return pl.DataFrame(rows, schema, orient="row")

    def to_markdown(self, measures: Iterable[str] = USUAL) -> str:
        """A table with a row for each controller, and these measures' means and 95% intervals."""
        return as_markdown(PaperTable.of(self.summary(), self.few_days(), measures))

    def to_latex(self, measures: Iterable[str] = USUAL) -> str:
        """The same table as a `tabular`, which needs the package booktabs."""
        return as_latex(PaperTable.of(self.summary(), self.few_days(), measures))

    def to_dict(self) -> dict[str, Any]:
        """What `compare --json` prints."""
        controllers = {
            name: {
                **{key: value._asdict() for key, value in values.items()},
                "run": dataclasses.asdict(self.runs[name]),
            }
            for name, values in self.summary().items()
        }
        lines: dict[str, Any] = {}
        for row in () if self.lines is None else self.lines.iter_rows(named=True):
            lines.setdefault(row.pop("controller"), {})[row.pop("line")] = row
        return {
            "format": FORMAT,
            "scenario": self.scenario.name,
            "assumptions": list(self.scenario.assumptions),
            "seed": self.seed,
            "replications": self.days,
            "versions": self.versions,
            "precision": self.settings and self.settings.precision,
            "controllers": controllers,
            "few_days": self.few_days() if self.widens_rare else None,
            "kinds": self.kinds,
            "lines": lines,
        }

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write a folder that `load_comparison` reads back."""
        texts = {
            "scenario.json": self.scenario.model_dump_json(exclude_none=True),
            _BELIEFS: self.beliefs and self.beliefs.model_dump_json(exclude_none=True),
            recipe.FILE: self.settings and self.settings.to_toml(),
        }
        files = {name: text for name, text in texts.items() if isinstance(text, str)}
        tables = [name for name in _TABLES if getattr(self, name) is not None]
        stored = {**self.to_dict(), "tables": tables, "files": list(files)}
        with new_folder(Path(folder), overwrite=overwrite) as draft:
            for name, text in (files | {"summary.json": json.dumps(stored, indent=1, allow_nan=False)}).items():
                (draft / name).write_text(text, encoding="utf-8")
            for name in tables:
                write_csv(getattr(self, name), draft / f"{name}.csv")
        for name in {"trajectories.csv", "what_ifs.csv", _BELIEFS} - {*files, *(f"{name}.csv" for name in tables)}:
            # Those of the comparison that this one replaces would pass for its own.
            Path(folder, name).unlink(missing_ok=True)

    def __repr__(self) -> str:
        return self._as_text(all_figures=True)

    def _as_text(self, *, all_figures: bool) -> str:
        """The answer comes first, then the main figures, and then any others."""
        summary, few = self.summary(), self.few_days()
        rows, own = [["", *summary]], summary[self.baseline]
        for key in dict.fromkeys(key for key in (*MAIN_MEASURES, *(own if all_figures else ())) if key in own):
            first = own[key]
            label, decimals = MEASURES[key]
            if first.mean is not None or key not in OF_SOME_NETWORKS:
                cells = (show(values[key], decimals, rough=key in few[name]) for name, values in summary.items())
                rows.append([label, *cells])
        title = f"{self.scenario.name}: {self.days:,} replications, seed {self.seed}"
        waiting = f"{self.scenario.weights.waiting:g} times"
        legend = (
            f"Weighted is the time of a passenger's journey, with waiting counted {waiting}. Change is in that,\n"
            f"against {rows[0][1]} on the same days. A ± is a 95% interval."
        )
        if any(row[0].startswith("Shared") for row in rows[1:]):
            legend += "\nShared is over the buses of all lines, at the stops that they share."
        if any(cell.startswith("*") for row in rows[1:] for cell in row):
            legend += f"\n* {FEW_DAYS_NOTE}"
        legend += "\nFor all the figures, add --all-figures." * (not all_figures)
        return "\n".join([*answer(self), "", title, *aligned(rows), "", legend, *caveats(self.scenario)])


def caveats(scenario: Scenario) -> list[str]:
    """The lines with which a printed result ends."""
    warned = len(scenario.provenance.warnings)
    note = [f"Making this scenario gave {warned} warning{'s' * (warned > 1)}; see provenance.toml or a report."]
    return [*(f"Assumed: {text}" for text in scenario.assumptions), *note[:warned]]


def load_comparison(folder: str | Path) -> Comparison:
    """Read what `compare --out` or `Comparison.save` wrote."""
    folder = Path(folder)

    def table(name: str) -> pl.DataFrame:
        frame = pl.read_csv((folder / f"{name}.csv").read_bytes(), infer_schema=False)
        return pl.DataFrame([_typed(column) for column in frame])

    def optional(name: str) -> pl.DataFrame | None:
        return table(name) if name in stored["tables"] else None

    def scenario(name: str) -> Scenario:
        return Scenario(**json.loads((folder / name).read_text(encoding="utf-8-sig")))

    try:
        stored = json.loads((folder / "summary.json").read_text(encoding="utf-8-sig"))
        take_format(stored, folder / "summary.json", FORMAT)
        result = Comparison(
            scenario=scenario("scenario.json"),
            seed=stored["seed"],
            replications=table("replications"),
            stops=table("stops"),
            runs={name: RunStats(**values["run"]) for name, values in stored["controllers"].items()},
            versions=stored["versions"],
            kinds=dict(stored.get("kinds", {})),
            widens_rare=stored.get("few_days") is not None,
            trajectories=optional("trajectories"),
            lines=optional("lines"),
            what_ifs=optional("what_ifs"),
            settings=recipe.Recipe.read(folder / recipe.FILE) if recipe.FILE in stored.get("files", ()) else None,
            beliefs=scenario(_BELIEFS) if _BELIEFS in stored.get("files", ()) else None,
        )
        found = dict(result.replications["controller"].value_counts().rows())
        if not found or found != dict.fromkeys(result.runs, stored["replications"]):
            raise ValueError(f"replications.csv should have {stored['replications']} rows for each controller")
        # The summary pairs controllers row by row, and a spreadsheet may have sorted the file.
        order = pl.col("controller").cast(pl.Enum(list(result.runs)))
        result = dataclasses.replace(result, replications=result.replications.sort(order, "replication"))
        result.summary()
        return result
    except (OSError, ValueError, RecordError, KeyError, TypeError, AttributeError, pl.exceptions.PolarsError) as error:
        fault = str(error).partition("\n")[0]
        raise InputError(
            f"{folder} is not a whole saved comparison ({fault:.200}); give a folder from compare --out"
        ) from None


def _typed(column: pl.Series) -> pl.Series:
    if column.name in _TEXT:
        return unguarded(column)
    if column.name == "measured":
        return column.str.to_lowercase() == "true"
    return column.cast(pl.Int64 if column.name in _WHOLE else pl.Float64)


def before_and_after(figures: dict[str, dict[str, Estimate]], keys: tuple[str, ...]) -> list[str]:
    """The lines of a table with a row for each of these measures, and a column for each of the two results."""
    lines = [f"{'':<26}" + "".join(f"{name:>18}" for name in figures)]
    for key in keys:
        label, decimals = MEASURES[key]
        lines.append(f"{label:<26}" + "".join(f"{show(each[key], decimals):>18}" for each in figures.values()))
    return lines
