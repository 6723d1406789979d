"""A scenario from vehicle and passenger records."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from transitjax.ingest.records.fit.calibration import Calibration, Evidence
from transitjax.ingest.records.fit.chosen import DayChoice
from transitjax.ingest.records.fit.families import find_families
from transitjax.ingest.records.fit.family import Family
from transitjax.ingest.records.fit.line import FittedLine
from transitjax.ingest.records.fit.network import fit_network
from transitjax.ingest.records.fit.orders import OrderRules
from transitjax.ingest.records.fit.outcome import check_hours, check_outcome
from transitjax.ingest.records.load import Reading, Table, listed, load_trips
from transitjax.ingest.records.read.account import Account
from transitjax.ingest.records.read.days import Dates
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import OnTime
from transitjax.scenario.schema.provenance import warnings_heard, with_warnings
from transitjax.scenario.storage.folder import as_scenario


def calibrate(
    records: Table | Sequence[Table],
    *,
    window: str,
    dates: Dates | None = None,
    days: str | None = None,
    routes: str | Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    scenario: Scenario | str | Path | None = None,
    timezone: str | None = None,
    day_first: bool | None = None,
    on_time: OnTime | None = None,
    feed: str | Path | None = None,
    keep_odd_days: bool = False,
    timepoints: str | Sequence[str] | None = None,
    hold_everywhere: bool = False,
    faster_kmh: float | None = None,
    limits: Mapping[str, float] | None = None,
) -> Calibration:
    """Estimate a scenario from stop visits, for the trips that start in `window`, such as "07:00-09:00".

    `records` are files, folders or data frames: stop visits, and tables of trips or stops if there are any. They may
    instead be vehicle positions, with the GTFS `feed` of their dates.
    `dates` is like "2019-05-13..2019-05-15" and `days` like "mon-fri", which is the default. Days with another service,
    such as holidays, are left out unless `keep_odd_days` is set. `columns` is {our name: the file's header}.
    With `scenario`, the records refine its lines instead of defining their own.
    `timezone` turns times in UTC into local ones, and `day_first` settles dates such as 01/02/2024.
    `on_time` replaces the window within which a bus is on time.

    As in an import, buses may be held at terminals and timepoints, and may not be told to drive faster. `timepoints`
    names those stops by id, `hold_everywhere` and `faster_kmh` lift the two rules, and `limits` sets other fields of
    `ControlLimits`, as in {"latency_s": 0}.
    """
    speeding = {} if faster_kmh is None else {"faster_kmh": faster_kmh}
    return calibrate_with(
        Reading(records, window, routes=routes, columns=columns, timezone=timezone, day_first=day_first, feed=feed),
        DayChoice(dates=dates, days=days, keep_odd_days=keep_odd_days),
        OrderRules(
            limits={**(limits or {}), **speeding}, hold_everywhere=hold_everywhere, timepoints=listed(timepoints)
        ),
        base=scenario,
        on_time=dict(on_time or {}),
    )


def calibrate_with(
    reading: Reading,
    choice: DayChoice,
    rules: OrderRules,
    *,
    base: Scenario | str | Path | None,
    on_time: Mapping[str, float],
) -> Calibration:
    """`calibrate`, with its options in groups. `on_time` has the ends of the on-time window that were given."""
    OnTime(**on_time)
    with warnings_heard() as heard:
        result = _calibrate(reading, choice, rules, None if base is None else as_scenario(base))
    scenario = with_warnings(result.scenario, heard, *reading.tables, reading.feed)
    return dataclasses.replace(result, scenario=scenario.replace(on_time=scenario.on_time.replace(**on_time)))


def _calibrate(reading: Reading, choice: DayChoice, rules: OrderRules, base: Scenario | None) -> Calibration:
    if base is not None and not reading.timezone:
        reading = dataclasses.replace(reading, timezone=base.timezone)
    account = Account()
    records, window, zone = load_trips(reading, account)
    visits = choice.visits_of(records, window, account)
    families, variants = find_families(visits, records.unseen, base, window, account)
    scenario, fitted = fit_network(families, records.places, base, window, zone, account, timepoints=rules.timepoints)
    scenario = rules.applied_to(scenario, refined=base is not None)
    check_hours(families, window)
    check_outcome(scenario, families, fitted, dated=records.dated, refined=base is not None)

    days = visits["day"].unique().sort().to_list()
    # A route's odd day is no more fit to check a scenario against than to make one from.
    others = records.visits.filter(~pl.col("day").is_in(days))
    evidence = Evidence(
        dataclasses.replace(records, visits=pl.concat([visits, others])), variants, fitted, days, choice.days
    )
    return Calibration(
        scenario, _summary(families, fitted), dict(account.dropped.most_common()), account.remarks(), evidence
    )


def _summary(families: Sequence[Family], fitted: Mapping[str, FittedLine]) -> pl.DataFrame:
    lines = [runs for family in families for runs in family.lines]
    return pl.DataFrame(
        {
            "line": runs.layout.line,
            "stops": len(runs.layout.stops),
            "rows": int(runs.seen.sum()),
            "trips": len(runs.day),
            "whole_trips": int(np.sum(runs.seen[:, 0] & runs.seen[:, -1])),
            "counted_trips": int(np.isfinite(runs.boarded).any(axis=1).sum()),
            "headway_s": fit.line.headway_s,
            "dispatch_sd_s": fit.line.dispatch_sd_s,
            "boardings_per_hour": float(fit.legs.sum()),
        }
        for runs, fit in zip(lines, fitted.values(), strict=True)
    )
