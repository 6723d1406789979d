"""The result of a calibration."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import polars as pl

from transitjax.errors import InputError
from transitjax.files.times import format_time
from transitjax.ingest.gtfs.feed import counted
from transitjax.ingest.records.fit.counts import clean_counts
from transitjax.ingest.records.fit.gaps import published_gaps
from transitjax.ingest.records.fit.layout import Layout
from transitjax.ingest.records.fit.line import FittedLine
from transitjax.ingest.records.fit.observed import Observed, observe, terminals
from transitjax.ingest.records.fit.runs import lay_out
from transitjax.ingest.records.read.account import Account
from transitjax.ingest.records.read.days import Dates, in_dates, on_days, span
from transitjax.ingest.records.read.visits import Records
from transitjax.scenario.arrays.build import build_network
from transitjax.scenario.schema.description import Scenario


@dataclasses.dataclass(frozen=True)
class Evidence:
    """The records around the window on every day, kept so that a scenario can be checked against any of them."""

    records: Records
    variants: Mapping[Layout, Sequence[Layout]]
    """Each route and direction's path, and its lines."""
    fitted: Mapping[str, FittedLine]
    days: Sequence[int]
    """Those that the calibration used."""
    weekdays: str | None

    def observed(self, scenario: Scenario, dates: Dates | None) -> Observed:
        """On the calibration's own days, or on held-out dates, of which it may have used none."""
        records, window = self.records, (scenario.start, scenario.end)
        days = self.days
        if dates is not None:
            days = in_dates(records.days_with_trips(*window), dates, records.dated, "--check-dates")
            days = on_days(days, self.weekdays, records.dated)
            if both := sorted(set(days) & set(self.days)):
                raise InputError(
                    f"--check-dates: the calibration used {span(both, records.dated)} too; hold out other dates"
                )
        stops, turns = self.measure(records.visits.filter(pl.col("day").is_in(days)), records.unseen, scenario, True)
        if stops.is_empty():
            raise InputError("--check-dates: none of the calibrated lines ran then; hold out other dates")
        return Observed(stops, turns, span(days, records.dated))

    def measure(
        self, visits: pl.DataFrame, unseen: pl.DataFrame, scenario: Scenario, recorded: bool
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The tables of `Observed`, from recorded or simulated visits alike."""
        window, stops = (scenario.start, scenario.end), [pl.DataFrame()]
        network = jax.device_get(build_network(scenario))
        fits = {
            path: [self.fitted[each.line] for each in lines if each.line in self.fitted]
            for path, lines in self.variants.items()
        }
        for runs in lay_out(visits, unseen, list(self.variants), window, Account()):
            if fits[runs.layout] and runs.starting(*window).any():
                sample = None if not recorded or fits[runs.layout][0].complete else fits[runs.layout][0]
                published = published_gaps(scenario, network, runs, self.variants[runs.layout])
                stops.append(observe(clean_counts(runs, Account()) if recorded else runs, sample, scenario, published))
        families = {line.line: path.line for path, lines in self.variants.items() for line in lines}
        lines = lay_out(visits, unseen, [line for own in self.variants.values() for line in own], window, Account())
        turns = terminals(lines, scenario.dwell, window).with_columns(pl.col("line").replace(families))
        return pl.concat(stops[1:] or stops), turns


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """A scenario, and how the records led to it. What was assumed is in `scenario.assumptions`."""

    scenario: Scenario
    lines: pl.DataFrame
    """A row per calibrated line: its stops, the rows and trips used, and the main estimates."""
    dropped: dict[str, int]
    """Rows that were not used, by reason. With `lines["rows"]`, they add up to the rows read."""
    notes: tuple[str, ...]
    _evidence: Evidence

    def __repr__(self) -> str:
        scenario, used = self.scenario, int(self.lines["rows"].sum())
        days = span(self._evidence.days, self._evidence.records.dated)
        text = [
            f"{scenario.name}: {format_time(scenario.start)}-{format_time(scenario.end)}, {days}",
            f"Used {used:,} of {used + sum(self.dropped.values()):,} rows",
        ]
        text += [
            f"  line {row['line']}: {row['stops']} stops, {row['trips']:,} trips ({row['whole_trips']:,} end to end, "
            f"{row['counted_trips']:,} with counts), every {row['headway_s']:.0f} s, "
            f"dispatch sd {row['dispatch_sd_s']:.0f} s, {row['boardings_per_hour']:,.0f} boardings/h"
            for row in self.lines.iter_rows(named=True)
        ]
        text += [f"Dropped {counted(rows, 'row')} {reason}" for reason, rows in self.dropped.items()]
        text += [f"Note: {note}" for note in self.notes]
        return "\n".join(text + [f"Assumed: {sentence}" for sentence in scenario.assumptions])
