"""The result of choosing control stops."""

import dataclasses
from pathlib import Path
from typing import Any

import polars as pl

from transitjax.files.output import write_csv
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import scenario_folder
from transitjax.study.compare.comparison import Comparison, aligned, caveats
from transitjax.study.statistics import Estimate, change_pct, clearly_lower, estimate, ratio_estimate, show

TODAY, NO_STOPS, GIVEN, EVEN, CHOSEN, EVERYWHERE = "today", "nowhere", "given", "even", "chosen", "everywhere"
_LABELS = {
    TODAY: "Today's practice",
    NO_STOPS: "No control stops",
    GIVEN: "The scenario's stops",
    EVEN: "Evenly spaced stops",
    CHOSEN: "Chosen stops",
    EVERYWHERE: "Every stop",
}
_HEADINGS = {
    "change_pct": "Change (%)",
    "gain_kept_pct": "Gain kept (%)",
    "holding_gain_kept_pct": "Holding's gain kept (%)",
    "holds_per_trip": "Holds per trip",
}
_LINES_PRINTED = 60


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class HoldingPlan:
    scenario: Scenario
    """With `control` at the chosen stops alone."""
    _layouts: dict[str, Comparison]
    """On the same days, which the choice never saw."""

    def _scores(self, layout: str) -> Any:
        return self._layouts[layout].daily(layout)

    def _kept(self, layout: str, without: str) -> Estimate:
        base, best = self._scores(without), self._scores(EVERYWHERE)
        if not clearly_lower(change_pct(best, base)):
            return Estimate(None, None)
        return ratio_estimate(100 * (base - self._scores(layout)), base - best)

    def summary(self) -> dict[str, dict[str, Estimate]]:
        """Layout: figure: (mean, ci95). The shares are of what holding at every stop gains, where that is clear:
        against today's practice, and against the same controller with no control stops."""
        return {
            layout: {
                "change_pct": change_pct(self._scores(layout), self._scores(TODAY)),
                "gain_kept_pct": self._kept(layout, TODAY),
                "holding_gain_kept_pct": Estimate(None, None) if layout == TODAY else self._kept(layout, NO_STOPS),
                "holds_per_trip": estimate(result.daily(layout, "holds_per_trip")),
            }
            for layout, result in self._layouts.items()
        }

    @property
    def against_even_pct(self) -> Estimate:
        """The change in weighted time against as many evenly spaced stops."""
        return change_pct(self._scores(CHOSEN), self._scores(EVEN))

    @property
    def stops(self) -> pl.DataFrame:
        """A row per chosen stop, with the share of buses that are held there and the mean of their holds."""
        every = [stop for line in self.scenario.lines for stop in line.stops]
        visits = self._layouts[CHOSEN].stops.with_columns(
            name=pl.Series([stop.name for stop in every], dtype=pl.String)
        )
        hold = pl.when(pl.col("held_pct") > 0).then(100 * pl.col("hold_s") / pl.col("held_pct"))
        return visits.filter([stop.control for stop in every]).select(
            "line", "sequence", "stop", "name", pl.col("held_pct").round(1), hold.round(1).alias("hold_s")
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": 1,
            "scenario": self.scenario.name,
            "assumptions": list(self.scenario.assumptions),
            "seed": self._layouts[CHOSEN].seed,
            "stops": self.stops.to_dicts(),
            "layouts": {
                layout: {key: value._asdict() for key, value in figures.items()}
                for layout, figures in self.summary().items()
            },
            "against_even_pct": self.against_even_pct._asdict(),
        }

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write `scenario`, and `stops` as control-stops.csv."""
        with scenario_folder(self.scenario, Path(folder), overwrite) as draft:
            write_csv(self.stops, draft / "control-stops.csv")

    def _listing(self) -> list[str]:
        lines, text = self.stops.partition_by("line"), []
        for stops in lines[:_LINES_PRINTED]:
            text.append(f"line {stops['line'][0]}")
            for _, sequence, stop, name, share, hold in stops.iter_rows():
                use = "no measured trip" if share is None else f"{share:.0f}% of buses held"
                text.append(f"  {sequence:>3}  {name or stop}: {use}" + (f", for {hold:.0f} s" if hold else ""))
        more = len(lines) - _LINES_PRINTED
        return text + [f"and {more:,} more lines, in control-stops.csv"] * (more > 0)

    def __repr__(self) -> str:
        summary, days = self.summary(), self._layouts[CHOSEN].days
        rows = [["", *_HEADINGS.values()]]
        rows += [[_LABELS[layout], *(show(each[key], 1) for key in _HEADINGS)] for layout, each in summary.items()]
        notes = [
            "Change is in weighted time. The gain is that of every stop, against today's practice; holding's gain is",
            "against no control stops, and so leaves out what speed orders give.",
            f"Against evenly spaced stops, the chosen ones change weighted time by {show(self.against_even_pct, 2)}%.",
        ]
        if summary[CHOSEN]["holding_gain_kept_pct"].mean is None:
            notes.append("Holding gains nothing clear under this controller, even at every stop.")
        title = f"On {days} days that the choice never saw, with 95% intervals:"
        parts = [[self.scenario.name], self._listing(), [title, *aligned(rows)], [*notes, *caveats(self.scenario)]]
        return "\n\n".join("\n".join(part) for part in parts)
