"""Sorting the trips of the chosen days into routes and directions, and those into lines."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.ingest.records.fit.counts import clean_counts
from transitjax.ingest.records.fit.family import Family
from transitjax.ingest.records.fit.layout import Layout, given_layouts, own_layouts
from transitjax.ingest.records.fit.runs import count_patterns, lay_out
from transitjax.ingest.records.fit.variants import is_sample, variants_of
from transitjax.ingest.records.read.account import Account, some
from transitjax.scenario.schema.checks import MAX_LINES, MAX_STOPS
from transitjax.scenario.schema.description import Scenario


def find_families(
    visits: pl.DataFrame, unseen: pl.DataFrame, base: Scenario | None, window: tuple[float, float], account: Account
) -> tuple[list[Family], dict[Layout, list[Layout]]]:
    """The families that have enough trips in the window; and for every route and direction's path, its lines."""
    inside = visits.filter(pl.col("first").is_between(*window, "left"))
    layouts = _layouts(inside, base)
    variants = {each: [each] for each in layouts} if base else variants_of(layouts, count_patterns(inside))
    return _families(visits, unseen, variants, window, account), variants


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
