"""From records to a diagnosis."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from transitjax.diagnosis import where
from transitjax.diagnosis.as_driven import as_driven
from transitjax.diagnosis.causes import MOST_VISITS_A_DAY, Simulated, simulate_causes
from transitjax.diagnosis.change import change_table
from transitjax.diagnosis.result import Diagnosis
from transitjax.diagnosis.service import Service, services_of
from transitjax.diagnosis.why import misfit, shares
from transitjax.errors import InputError, check_count
from transitjax.ingest.records.fit.chosen import DayChoice
from transitjax.ingest.records.fit.families import find_families
from transitjax.ingest.records.fit.network import fit_network
from transitjax.ingest.records.fit.orders import OrderRules
from transitjax.ingest.records.fit.outcome import check_hours, check_outcome
from transitjax.ingest.records.load import Reading, Table, listed, load_trips
from transitjax.ingest.records.read.account import Account
from transitjax.ingest.records.read.days import Dates, label, span
from transitjax.scenario.schema.parts import OnTime
from transitjax.scenario.schema.provenance import warnings_heard, without_folders
from transitjax.study.statistics import estimate

MAX_REPLICATIONS = 128
_STRETCH_SHARE = 0.8
_CAUSES = {"line": pl.String, "cause": pl.String} | dict.fromkeys(
    ("excess_wait_s", "excess_wait_ci95", "share_pct", "share_ci95"), pl.Float64
)


def diagnose(
    records: Table | Sequence[Table],
    *,
    window: str | None = None,
    dates: Dates | None = None,
    against: Dates | None = None,
    days: str | None = None,
    routes: str | Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    timezone: str | None = None,
    day_first: bool | None = None,
    feed: str | Path | None = None,
    keep_odd_days: bool = False,
    timepoints: str | Sequence[str] | None = None,
    on_time: OnTime | None = None,
    replications: int | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Diagnosis:
    """Say where and why each route and direction in some records is unreliable.

    The records and most arguments are those of `calibrate`. Without a `window`, all recorded hours are used. With
    `against`, the `dates`, or else all the others, are compared with those dates. The causes come from `replications`
    simulated days: by default 64, or fewer for a large network. `progress` is called with the simulations done and
    their number.
    """
    if replications is not None:
        check_count("replications", replications, 2, MAX_REPLICATIONS)
    reading = Reading(
        records, window, routes=routes, columns=columns, timezone=timezone, day_first=day_first, feed=feed
    )
    choice = DayChoice(
        dates=dates, held_out=against, days=days, keep_odd_days=keep_odd_days, options=("--dates", "--against")
    )
    simulation = {"replications": replications, "seed": seed, "progress": progress}
    with warnings_heard() as heard:
        result = _diagnose(reading, choice, OrderRules(timepoints=listed(timepoints)), on_time or OnTime(), simulation)
    sources = (*reading.tables, feed)
    return dataclasses.replace(
        result,
        warnings=tuple(without_folders(list(dict.fromkeys(heard)), *sources)),
        account=tuple(without_folders(list(result.account), *sources)),
    )


def _diagnose(
    reading: Reading, choice: DayChoice, rules: OrderRules, on_time: OnTime, simulation: dict[str, Any]
) -> Diagnosis:
    account = Account()
    records, window, zone = load_trips(reading, account)
    visits = choice.visits_of(records, window, account)
    earlier = None
    if choice.held_out is not None:
        other_choice = dataclasses.replace(
            choice, dates=choice.held_out, held_out=None, options=("--against", "--dates")
        )
        earlier = other_choice.visits_of(records, window, Account())
        if both := sorted(set(visits["day"].unique()) & set(earlier["day"].unique())):
            raise InputError(f"--against: --dates has {span(both, records.dated)} too; give ranges that do not overlap")

    families, paths = find_families(visits, records.unseen, None, window, account)
    scenario, fitted = fit_network(families, records.places, None, window, zone, account, timepoints=rules.timepoints)
    scenario = rules.applied_to(scenario, refined=False)
    if reading.window is not None:
        check_hours(families, window)
    check_outcome(scenario, families, fitted, dated=records.dated, refined=False)
    lines_of = {family.pooled.layout.line: [runs.layout.line for runs in family.lines] for family in families}
    timepoints = {
        name: {stop.stop for line in lines for stop in fitted[line].line.stops if stop.control}
        for name, lines in lines_of.items()
    }

    def services_on(some_visits: pl.DataFrame) -> dict[str, Service]:
        services = services_of(some_visits, records.unseen, list(paths), window, scenario.dwell)
        return {name: service for name, service in services.items() if name in lines_of}

    def days_of(services: Mapping[str, Service]) -> pl.DataFrame:
        return pl.concat(where.daily_figures(each, timepoints[name], on_time) for name, each in services.items())

    services = services_on(visits)
    if not services:
        raise InputError("no line has two timed trips that were due to start in the window; widen it, or add more days")
    daily = days_of(services)
    others = {} if earlier is None else services_on(earlier)
    if earlier is not None and not others:
        raise InputError("--against: none of the lines ran in the window on those dates; choose other dates")

    links = {name: where.link_table(service) for name, service in services.items()}
    rows = [_line_row(each, daily.filter(line=name), links[name], on_time) for name, each in services.items()]
    for row in rows:
        counted = np.isfinite(services[row["line"]].runs.boarded).any()
        row["boarding_assumed"] = not counted or any(text.endswith("not be estimated") for text in scenario.assumptions)
    rows.sort(key=lambda row: (-(row["excess_wait_s"] or 0), -(row["stretch_lost_s"] or 0)))
    measurable = [services[row["line"]] for row in rows if row["excess_wait_s"] is not None]
    whole = [
        each
        for each in measurable
        if each.has_known_headways and all(fitted[line].complete for line in lines_of[each.line])
    ]
    simulated = simulate_causes(as_driven(scenario, families, services), whole, lines_of, **simulation)
    causes = [
        cause
        for row in rows
        for cause in _explain(row, daily.filter(line=row["line"]), simulated, {each.line for each in whole})
    ]

    in_order = [services[row["line"]] for row in rows]
    used = account.rows - account.dropped.total()
    return Diagnosis(
        lines=pl.DataFrame(rows, infer_schema_length=None, schema_overrides=_types(rows[0])),
        days=daily.with_columns(pl.col("day").replace_strict({day: label(day, records.dated) for day in daily["day"]})),
        links=pl.concat(links[each.line] for each in in_order),
        segments=pl.concat(where.segment_table(each, timepoints[each.line]) for each in in_order),
        starts=pl.concat(where.start_table(each, on_time) for each in in_order),
        bunching=pl.concat(map(where.bunching_table, in_order)),
        causes=pl.DataFrame(causes, _CAUSES, orient="row"),
        changes=change_table(daily, days_of(others) if others else daily.clear()),
        stops=records.places.sort("stop"),
        window=window,
        dates=span(daily["day"].unique().to_list(), records.dated),
        against=span(days_of(others)["day"].unique().to_list(), records.dated) if others else None,
        on_time=on_time,
        replications=max((len(each.excess_wait) for each in simulated.values()), default=0),
        seed=simulation["seed"],
        warnings=(),
        account=(
            f"Used {used:,} of {account.rows:,} rows",
            *(f"Set aside {count:,} {reason}" for reason, count in account.dropped.most_common()),
            *(f"Note: {note}" for note in account.remarks()),
            *(f"Assumed: {text}" for text in scenario.assumptions if not text.startswith(("control:", "orders:"))),
        ),
    )


def _types(row: Mapping[str, Any]) -> dict[str, Any]:
    """A column keeps its type even if no line has a value in it."""
    numbers = ("_s", "_pct", "_lost")
    return {
        name: pl.Float64 if name.endswith(numbers) else pl.String
        for name in row
        if name not in ("trips", "days", "boarding_assumed")
    }


def _line_row(service: Service, days: pl.DataFrame, links: pl.DataFrame, on_time: OnTime) -> dict[str, Any]:
    """What the records alone say of a line. Its means give every day the same weight."""
    stops, late = service.runs.layout.stops, service.start_lateness[service.inside]
    late, lost = late[np.isfinite(late)], links["lost_s"].to_numpy()
    row = {"line": service.line, "first_stop": stops[0], "last_stop": stops[-1], "days": days.height}
    row |= {"trips": days["trips"].sum(), **days.drop("line", "day", "trips").mean().row(0, named=True)}
    row |= {
        "median_start_delay_s": float(np.median(late)) if late.size else None,
        "late_starts_pct": 100 * float(np.mean(late > on_time.late_s)) if late.size else None,
        "absent_pct": None if service.absent_share is None else 100 * service.absent_share,
        "passenger_hours_lost": links["passenger_hours_lost"].sum() if links["passenger_hours_lost"].count() else None,
    }
    timed = np.isfinite(lost).any()
    worst = int(np.nanargmax(lost)) if timed else 0
    stretch = where.worst_stretch(lost, share=_STRETCH_SHARE) if np.any(lost > 0) else (worst, worst)
    for name, (first, last) in (("worst", (worst, worst)), ("stretch", stretch)):
        values = stops[first], stops[last + 1], float(np.nansum(lost[first : last + 1]))
        for part, value in zip(("from_stop", "to_stop", "lost_s"), values, strict=True):
            row[f"{name}_{part}"] = value if timed else None
    return row


def _explain(
    row: dict[str, Any], days: pl.DataFrame, simulated: Mapping[str, Simulated], whole: Collection[str]
) -> list[tuple[Any, ...]]:
    """Add the main cause to a line's row, or the reason that it has none; and return its rows of causes."""
    line, own = row["line"], simulated.get(row["line"])
    if row["excess_wait_s"] is None:
        reason: str | None = "the records seem to hold or time only some trips, so their gaps are not headways"
    elif line not in whole:
        reason = "it has no timetable or steady headway over these hours; try a --window in which it has"
    elif own is None:
        reason = f"at most {MOST_VISITS_A_DAY:,} stop visits a day are simulated; choose fewer --routes or hours"
    else:
        reason = misfit(own, recorded_waits=days["excess_wait_s"].drop_nulls().to_numpy(), trip_s=row["trip_s"])
    found = [] if own is None or reason else shares(own)
    row["simulated_excess_wait_s"] = None if own is None else estimate(own.excess_wait).mean
    row["remainder_s"] = estimate(own.remainder).mean if own and found else None
    row["main_cause"], row["no_cause"] = found[0].cause if found else None, reason
    return [(line, share.cause, *share.excess_wait_s, *share.share_pct) for share in found]
