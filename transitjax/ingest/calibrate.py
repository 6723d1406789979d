"""A scenario from vehicle and passenger records."""

import dataclasses
import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.files.times import parse_window
from transitjax.ingest.records.fit.calibration import Calibration, Evidence
from transitjax.ingest.records.fit.counts import clean_counts
from transitjax.ingest.records.fit.family import Family
from transitjax.ingest.records.fit.layout import Layout, given_layouts, own_layouts
from transitjax.ingest.records.fit.network import fit_network
from transitjax.ingest.records.fit.runs import count_patterns, lay_out
from transitjax.ingest.records.fit.variants import is_sample, variants_of
from transitjax.ingest.records.read.account import Account, some
from transitjax.ingest.records.read.days import Dates, date_ranges, in_dates, on_days, weekdays
from transitjax.ingest.records.read.trips import assemble, pick_routes
from transitjax.ingest.records.read.visits import Records, read_records
from transitjax.scenario.schema.checks import MAX_LINES, MAX_STOPS
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import OnTime
from transitjax.scenario.schema.provenance import warnings_heard, with_warnings
from transitjax.scenario.storage.folder import load_scenario

Table = str | os.PathLike[str] | pl.DataFrame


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
) -> Calibration:
    """Estimate a scenario from stop visits, for the trips that start in `window`, such as "07:00-09:00".

    `records` are files, folders or data frames: stop visits, and tables of trips or stops if there are any.
    `dates` is like "2019-05-13..2019-05-15" and `days` like "mon-fri", which is the default. `columns` is
    {our name: the file's header}. With `scenario`, the records refine its lines instead of defining their own.
    `timezone` turns times in UTC into local ones, and `day_first` settles dates such as 01/02/2024.
    `on_time` replaces the window within which a bus is on time.
    """
    ends = dict(on_time or {})
    return calibrate_without(None, ends, records, window, dates, days, routes, columns, scenario, timezone, day_first)


def calibrate_without(
    held_out: Dates | None, on_time: Mapping[str, float], tables: Table | Sequence[Table], *options: Any
) -> Calibration:
    """`calibrate`, on all dates but those `held_out`, and with these ends of the on-time window."""
    OnTime(**on_time)
    with warnings_heard() as heard:
        result = _calibrate(held_out, tables, *options)
    scenario = with_warnings(result.scenario, heard, *(tables if isinstance(tables, list | tuple) else [tables]))
    return dataclasses.replace(result, scenario=scenario.replace(on_time=scenario.on_time.replace(**on_time)))


def _calibrate(
    held_out: Dates | None,
    tables: Table | Sequence[Table],
    window: str,
    dates: Dates | None,
    days: str | None,
    routes: str | Sequence[str] | None,
    columns: Mapping[str, str] | None,
    scenario: Scenario | str | Path | None,
    timezone: str | None,
    day_first: bool | None,
) -> Calibration:
    try:
        start, end = parse_window(str(window))
    except ValueError as error:
        raise InputError(f"--window: {error}") from None
    # A slip in an option should show before a large file has been read.
    for option, given in (("--dates", dates), ("--check-dates", held_out)):
        if given is not None:
            date_ranges(given, option)
    weekdays(days or "all")
    base = scenario if scenario is None or isinstance(scenario, Scenario) else load_scenario(scenario)

    zone = timezone or (base.timezone if base else None)

    account = Account()
    records = _read(tables, columns or {}, account, day_first, zone)
    if routes is not None:
        names = routes.split(",") if isinstance(routes, str) else routes
        records = pick_routes(records, [str(name).strip() for name in names], account)
    records = assemble(records, start, end, account)
    visits, chosen = _on_chosen_days(records, records.days_with_trips(start, end), dates, held_out, days, account)
    inside = visits.filter(pl.col("first").is_between(start, end, "left"))
    layouts = _layouts(inside, base)
    variants = {each: [each] for each in layouts} if base else variants_of(layouts, count_patterns(inside))
    families = _families(visits, records.unseen, variants, (start, end), account)
    result, fitted = fit_network(families, records.places, base, (start, end), zone, account)
    lines = [runs for family in families for runs in family.lines]

    summary = [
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
    ]
    notes = (*account.notes, *(f"ignored {what}: {count:,}" for what, count in account.ignored.items()))
    evidence = Evidence(records, variants, fitted, chosen, days)
    return Calibration(result, pl.DataFrame(summary), dict(account.dropped.most_common()), notes, evidence)


def _read(
    tables: Table | Sequence[Table],
    columns: Mapping[str, str],
    account: Account,
    day_first: bool | None,
    zone: str | None,
) -> Records:
    """Data frames go through a file too, so that there is one way of reading."""
    with tempfile.TemporaryDirectory() as scratch:
        paths = []
        for number, table in enumerate(tables if isinstance(tables, list | tuple) else [tables], 1):
            if isinstance(table, pl.DataFrame):
                paths.append(Path(scratch, f"data frame {number}"))
                table.select(column for column in table if not column.dtype.is_nested()).write_csv(paths[-1])
            elif isinstance(table, str | os.PathLike):
                paths.append(Path(table))
            else:
                raise InputError(f"{type(table).__name__} is not records; pass a path, a polars DataFrame or a list")
        return read_records(paths, columns, account, day_first, zone)


def _on_chosen_days(
    records: Records, there: list[int], dates: Dates | None, held_out: Dates | None, days: str | None, account: Account
) -> tuple[pl.DataFrame, list[int]]:
    visits, day = records.visits, pl.col("day")
    chosen = there if dates is None else in_dates(there, dates, records.dated, "--dates")
    if held_out is not None and dates is None:
        chosen = sorted(set(chosen) - set(in_dates(there, held_out, records.dated, "--check-dates")))
        if not chosen:
            raise InputError("--check-dates: that leaves no day to calibrate on; hold out fewer")
    visits = account.keep(visits, day.is_in(there), "on trips that start outside the window")
    visits = account.keep(visits, day.is_in(chosen), "on other dates")
    chosen = on_days(chosen, days, records.dated)
    reason = (
        "on other days of the week" if days else "on weekends, which are not pooled with weekdays unless --days asks"
    )
    return account.keep(visits, day.is_in(chosen), reason), chosen


def _layouts(visits: pl.DataFrame, base: Scenario | None) -> list[Layout]:
    patterns = count_patterns(visits)
    if (longest := max(len(pattern) for trips in patterns.values() for pattern in trips)) > 4 * MAX_STOPS:
        raise InputError(
            f"a recorded trip has {longest:,} stop visits, far past the limit of {MAX_STOPS} stops on a line; "
            "name the column that tells trips apart with --column trip_id_performed=HEADER"
        )
    if base is None:
        if len(patterns) > MAX_LINES:
            raise InputError(
                f"the records have {len(patterns):,} routes and directions, past the limit of {MAX_LINES} lines; "
                "choose some with --routes"
            )
        return own_layouts(patterns)
    layouts = given_layouts(base.lines, patterns)
    known = {stop.stop for line in base.lines for stop in line.stops}
    if not layouts or known.isdisjoint(visits["stop"]):
        raise InputError(
            f"the records match no line of scenario {base.name!r}: they have routes "
            f"{some(sorted({route for route, _ in patterns}))} and stops such as {some(visits['stop'][:3].to_list())}, "
            f"and it has lines {some([line.line for line in base.lines])} and stops such as "
            f"{some([stop.stop for stop in base.lines[0].stops[:3]])}; name the column with the same stop ids by "
            "--column stop_id=HEADER, or leave --scenario out"
        )
    return layouts


def _families(
    visits: pl.DataFrame,
    unseen: pl.DataFrame,
    variants: Mapping[Layout, list[Layout]],
    window: tuple[float, float],
    account: Account,
) -> list[Family]:
    """With the lines that have enough trips in the window."""
    pooled = {runs.layout: runs for runs in lay_out(visits, unseen, list(variants), window, Account())}
    # A sample of the trips cannot show how a route's lines take turns.
    variants = {
        family: lines if family in pooled and not is_sample(pooled[family], window) else [family]
        for family, lines in variants.items()
    }
    laid = lay_out(visits, unseen, [line for lines in variants.values() for line in lines], window, account)
    families = []
    for layout, own in variants.items():
        lines, around = [], []
        for wider in (each for each in laid if each.layout in own):
            runs = wider.where(wider.starting(*window))
            if np.sum(np.isfinite(runs.time).sum(axis=1) >= 2) >= 2:
                lines.append(clean_counts(runs, account))
                around.append(clean_counts(wider, Account()))
            else:
                account.drop(
                    f"of line {runs.layout.line}, which has under two timed trips in the window", runs.seen.sum()
                )
        if lines:
            whole = pooled.get(layout, around[0])
            families.append(Family(whole.where(whole.starting(*window)), lines, around))
    if not families:
        raise InputError(
            f"no line has the two timed trips that it takes to calibrate one. Of {account.rows:,} rows: "
            f"{account.losses()}; widen the window, or add more days"
        )
    return families
