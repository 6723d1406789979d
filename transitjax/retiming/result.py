"""A timetable that was tried, whether to take it, and the folder that it is saved as."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from transitjax.files.output import write_csv
from transitjax.retiming import sentences, tables
from transitjax.retiming.feed_files import Edits, write_feed
from transitjax.retiming.planner import TRADE_OFF
from transitjax.retiming.rules import Rules
from transitjax.retiming.search import ON_TIME, SCORE
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import scenario_folder
from transitjax.study.compare.comparison import Comparison, before_and_after
from transitjax.study.statistics import Estimate, change_pct, clearly_lower, show
from transitjax.study.vehicles import Need, need
from transitjax.study.windows import OtherWindow

_SHOWN = (SCORE, "waiting_s", "transfer_s", "holding_s", "on_time_pct", ON_TIME, "start_delay_s", "passengers")
_LINES_PRINTED = 20


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Retiming:
    before: Comparison
    after: Comparison
    """Of the timetable that was tried, rounded, on the same days. No step saw them."""
    rules: Rules
    broken: tuple[str, ...]
    """The rules that today's timetable breaks. If there are any, the new one is taken though it may gain nothing."""
    percentiles: pl.DataFrame
    edits: Edits | None = None
    wider: OtherWindow | None = None
    """The same check in a wider window. It is only made if there is a gain to confirm."""

    @property
    def change_pct(self) -> Estimate:
        return change_pct(*(each.replications[SCORE].to_numpy() for each in (self.after, self.before)))

    @property
    def improved(self) -> bool:
        """Whether the whole 95% interval of the paired change is below zero, and the wider window confirms that."""
        return clearly_lower(self.change_pct) and self.wider is not None and self.wider.confirms

    @property
    def taken(self) -> bool:
        """Whether `scenario` is the new timetable: it gains clearly, or today's breaks a rule."""
        return self.improved or bool(self.broken)

    @property
    def scenario(self) -> Scenario:
        """The one to use."""
        return (self.after if self.taken else self.before).scenario

    @functools.cached_property
    def _change(self) -> tables.Change:
        return tables.Change.of(self.before.scenario, self.scenario)

    @functools.cached_property
    def changes(self) -> pl.DataFrame:
        """A row for each published time of `scenario` that has moved."""
        return tables.changes(self._change)

    @functools.cached_property
    def layovers(self) -> pl.DataFrame:
        """By terminal, the published layovers before and after."""
        return tables.layovers(self._change)

    @functools.cached_property
    def needs(self) -> dict[str, Need]:
        return {name: need(getattr(self, name).scenario) for name in ("before", "after")}

    @property
    def trade_off(self) -> pl.DataFrame:
        """Buses, paid hours and on-time share: today, in the timetable that was tried, and at some percentiles."""
        labels, figures = {"before": "today's", "after": "retimed"}, self._figures()
        rows = [(labels[name], *self.needs[name], own[ON_TIME].mean, own[SCORE].mean) for name, own in figures.items()]
        return pl.concat([pl.DataFrame(rows, TRADE_OFF, orient="row"), self.percentiles])

    def by_line(self) -> dict[str, str]:
        """A sentence or two on what happens to each line."""
        return sentences.by_line(self._change)

    def _figures(self) -> dict[str, dict[str, Estimate]]:
        return {name: next(iter(getattr(self, name).summary().values())) for name in ("before", "after")}

    def to_dict(self) -> dict[str, Any]:
        sides = {
            name: {key: found[key]._asdict() for key in _SHOWN}
            | {key: Estimate(float(value), 0.0)._asdict() for key, value in self.needs[name]._asdict().items()}
            for name, found in self._figures().items()
        }
        return {
            "scenario": self.scenario.name,
            "assumptions": list(self.scenario.assumptions),
            "seed": self.before.seed,
            "improved": self.improved,
            "taken": self.taken,
            "broken_today": list(self.broken),
            "change_pct": self.change_pct._asdict(),
            "wider_window": self.wider and self.wider.to_dict(),
            "times_moved": self.changes.height,
            **sides,
            "lines": self.by_line(),
            "layovers": self.layovers.to_dicts(),
            "trade_off": self.trade_off.to_dicts(),
        }

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write `scenario`, its sheets, and gtfs.zip if a feed was given."""
        change = self._change
        with scenario_folder(self.scenario, Path(folder), overwrite, lowest_format=2) as draft:
            write_csv(self.changes, draft / "changes.csv")
            write_csv(tables.timetable(change), draft / "timetable.csv", header=False)
            write_csv(tables.running_times(change), draft / "running_times.csv")
            write_csv(tables.blocks(change.after, change.new), draft / "blocks.csv")
            write_csv(self.layovers, draft / "layovers.csv")
            write_csv(self.trade_off.with_columns(pl.col(pl.Float64).round(1)), draft / "trade_off.csv")
            if self.edits is not None:
                write_feed(self.edits, draft / "gtfs.zip")

    def __repr__(self) -> str:
        figures, days = self._figures(), self.before.replications.height
        lines = [f"{self.scenario.name}, on {days} days that retiming never saw, with 95% intervals:", ""]
        lines += before_and_after(figures, _SHOWN)
        lines += [f"{'Peak buses':<26}" + "".join(f"{each.buses:>18}" for each in self.needs.values())]
        lines += [f"{'Paid hours':<26}" + "".join(f"{each.paid_hours:>18,.1f}" for each in self.needs.values())]
        lines += [f"{'Change (%)':<26}{show(self.change_pct, 2):>36}", ""]
        if self.wider is not None:
            lines += [self.wider.sentence()]
        if self.broken:
            lines += [f"The new timetable has what today's lacks: {'; '.join(self.broken)}."]
        if self.taken:
            most, by_line = np.abs(self.changes["change_s"].to_numpy()).max(initial=0), list(self.by_line().items())
            lines += [f"{self.changes.height:,} times move, by up to {most:,.0f} s."]
            lines += [f"Line {name}: {text}" for name, text in by_line[:_LINES_PRINTED]]
            lines += [f"And {len(by_line) - _LINES_PRINTED:,} more lines."] * (len(by_line) > _LINES_PRINTED)
        elif self.wider is not None:
            lines += ["The gain may come from the window's edges alone, so the timetable is kept."]
        else:
            lines += ["Retiming found nothing clearly better, so the timetable is kept."]
        return "\n".join([*lines, *(f"Assumed: {text}" for text in self.scenario.assumptions)])
