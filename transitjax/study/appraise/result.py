"""What each option came to, and the folder in which that is saved."""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from transitjax.files.output import new_folder, write_csv
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import optional_files, write_scenario_files
from transitjax.study.appraise.options import TODAY, Choices, Option, as_toml
from transitjax.study.appraise.verdict import Judge, Verdict
from transitjax.study.compare.comparison import Comparison, aligned, caveats
from transitjax.study.compare.summary import summarise
from transitjax.study.statistics import Estimate, show
from transitjax.study.vehicles import DETOUR, EMPTY_KMH, EMPTY_SHARE, Need

FORMAT = 1
_ALWAYS_ASSUMED = (
    "demand: it does not respond to the service, so no option wins or loses passengers",
    "costs: buses and paid hours follow the published timetable, with layovers and without runs to and from a depot",
    "buses: lines without blocks are counted with their trips matched to as few buses as min_layover_s allows",
    f"empty runs: none between near terminals that today's blocks join; otherwise {DETOUR:g} times the straight line "
    f"at {EMPTY_KMH} km/h, or without positions {EMPTY_SHARE:.0%} of the line's running time",
)


class Outcome(NamedTuple):
    option: Option
    """A lane's stretches are its `priority`."""
    base: Scenario
    """What the option was applied to."""
    days: Comparison
    need: Need


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Appraisal:
    outcomes: dict[str, Outcome]
    """By name, with today's first."""
    choices: Choices
    was_proposed: bool

    @property
    def scenarios(self) -> dict[str, Scenario]:
        """By name, the scenario that was simulated."""
        return {name: outcome.days.scenario for name, outcome in self.outcomes.items()}

    @property
    def replications(self) -> pl.DataFrame:
        """One row for each option and day."""
        rows = pl.concat([outcome.days.replications for outcome in self.outcomes.values()])
        return rows.rename({"controller": "option"}).with_columns(pl.col("walking_s").fill_null(0))

    def summary(self) -> dict[str, dict[str, Estimate]]:
        """Option: measure: (mean, ci95). Buses and paid hours are the timetable's, and so the same on every day."""
        days = self.replications.partition_by("option", as_dict=True)
        return {
            name: summarise(days[name,], days[TODAY,], widen_rare=True)
            | {key: Estimate(float(value), 0.0) for key, value in outcome.need._asdict().items()}
            for name, outcome in self.outcomes.items()
        }

    def judge(self) -> Judge:
        return Judge(
            days={name: rows for (name,), rows in self.replications.partition_by("option", as_dict=True).items()},
            needs={name: outcome.need for name, outcome in self.outcomes.items()},
            other_costs={name: outcome.option.cost for name, outcome in self.outcomes.items()},
            weights=self.scenarios[TODAY].weights,
            prices=self.choices.costs,
        )

    def verdict(self) -> Verdict:
        return self.judge().verdict(self.scenarios[TODAY])

    def to_frame(self) -> pl.DataFrame:
        """A row for each option in the order of rank, with its gain and its cost against today's."""
        rows = []
        for worth in self.judge().ranked():
            row: dict[str, Any] = {}
            for key, value in worth._asdict().items():
                row |= {key: value.mean, f"{key}_ci95": value.ci95} if isinstance(value, Estimate) else {key: value}
            rows.append(row)
        return pl.DataFrame(rows, infer_schema_length=None).rename({"name": "option"})

    def assumptions(self) -> list[str]:
        """The appraisal's own, and those that options add to today's scenario."""
        added = (text for each in self.scenarios.values() for text in each.assumptions)
        todays = self.scenarios[TODAY].assumptions
        return [*_ALWAYS_ASSUMED, *(text for text in dict.fromkeys(added) if text not in todays)]

    def folders(self) -> dict[str, str]:
        """By name, where `save` puts each option that changes the scenario."""
        scenarios = self.scenarios
        return {
            name: f"option-{number}-{'-'.join(re.findall('[a-z0-9]+', name.lower()))[:40]}".rstrip("-")
            for number, name in enumerate(scenarios)
            if scenarios[name] != scenarios[TODAY]
        }

    def to_dict(self) -> dict[str, Any]:
        """What `appraise --json` prints."""
        today, verdict = self.outcomes[TODAY].days, self.verdict()
        options = {
            name: {key: value._asdict() for key, value in values.items()}
            | {"run": dataclasses.asdict(self.outcomes[name].days.runs[name])}
            for name, values in self.summary().items()
        }
        return {
            "format": FORMAT,
            "scenario": today.scenario.name,
            "assumptions": [*self.assumptions(), *today.scenario.assumptions],
            "seed": today.seed,
            "replications": today.days,
            "versions": today.versions,
            "options": options,
            "choice": verdict.choice,
            "ranking": self.to_frame().fill_nan(None).to_dicts(),
            "costs": self.choices.costs.model_dump(),
            "changes": {name: each.option.model_dump(exclude_defaults=True) for name, each in self.outcomes.items()},
            "controllers": {name: each.days.kinds[name] for name, each in self.outcomes.items()},
            "folders": self.folders(),
        }

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the tables, a scenario folder for each option, and the options themselves if they were proposed."""
        folder = Path(folder)
        with new_folder(folder, overwrite=overwrite) as draft:
            (draft / "summary.json").write_text(json.dumps(self.to_dict(), indent=1, allow_nan=False), encoding="utf-8")
            write_csv(self.to_frame(), draft / "ranking.csv")
            write_csv(self.replications, draft / "replications.csv")
            if self.was_proposed:
                (draft / "options.toml").write_text(as_toml(self.choices), encoding="utf-8")
            stale = []
            for name, place in self.folders().items():
                (draft / place).mkdir()
                write_scenario_files(self.scenarios[name], draft / place)
                # A table left from the scenario that this one replaces would become part of it.
                left = optional_files(folder / place) if (folder / place).is_dir() else []
                stale += [folder / place / file for file in left if not (draft / place / file).exists()]
        for path in stale:
            path.unlink(missing_ok=True)

    def __repr__(self) -> str:
        today, judge = self.outcomes[TODAY].days, self.judge()
        rows = [["", "Change (%)", "Hours saved", "Buses", "Paid hours", "Cost", "Per hour saved", "Net worth"]]
        for each in judge.ranked():
            figures = [show(each.change_pct, 1), show(each.hours_saved, 1), f"{each.more_buses:+d}"]
            money = [show(Estimate(value, None), 0) for value in (each.cost, each.cost_per_hour_saved)]
            rows.append([each.name, *figures, f"{each.more_paid_hours:+z.1f}", *money, show(each.net_worth, 0)])
        used = [place for place in range(len(rows[0])) if any(row[place] != "-" for row in rows[1:])]
        table = aligned([[row[place] for place in used] for row in rows])
        need = self.outcomes[TODAY].need
        legend = (
            f"Against today's {need.buses} buses and {need.paid_hours:,.1f} paid hours. Means of {today.days:,} days, "
            "with 95% intervals.\nChange and hours saved are in passengers' weighted time, where waiting counts extra."
        )
        assumed = [f"Assumed: {text}" for text in self.assumptions()]
        return "\n".join([*self.verdict().sentences(), "", *table, "", legend, *assumed, *caveats(today.scenario)])
