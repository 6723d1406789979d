"""The page about a retiming: the published timetable and the new one, as two columns of one comparison."""

import dataclasses

import polars as pl
from markupsafe import Markup

from transitjax.report import words
from transitjax.report.comparison_page import comparison_page
from transitjax.retiming.result import Retiming
from transitjax.study.compare.comparison import Comparison
from transitjax.study.statistics import clear, show

_CALLED = {"before": Markup("the published timetable"), "after": Markup("the <b>new timetable</b>")}


def _side_by_side(before: Comparison, after: Comparison) -> Comparison:
    names = ("replications", "stops", "trajectories", "lines")
    tables = {name: pl.concat([getattr(before, name), getattr(after, name)]) for name in names}
    # A line's interval is against its own comparison's baseline.
    tables["lines"] = tables["lines"].with_columns(change_ci95=pl.lit(None, pl.Float64))
    # One mean of simulated layovers hides a terminal that loses its own, so the page gives published ones by terminal.
    tables["replications"] = tables["replications"].with_columns(layover_s=pl.lit(None, pl.Float64))
    return dataclasses.replace(before, runs=before.runs | after.runs, kinds=before.kinds | after.kinds, **tables)


def _headline(retiming: Retiming) -> str | None:
    """If a rule is why the timetable changes, that comes first."""
    if not retiming.broken:
        return None
    (before, after), change = retiming.needs.values(), retiming.change_pct
    buses = f"{after.buses} buses, {'as today' if after.buses == before.buses else f'where today has {before.buses}'}"
    size, verb = show(change._replace(mean=abs(change.mean or 0)), 1), "rises" if (change.mean or 0) > 0 else "falls"
    effect = f"{verb} by {size}%" if clear(change) else "does not clearly change"
    return f"A timetable with {words.listed(retiming.broken)} takes {buses}. Passengers' weighted time {effect}."


def retime_page(retiming: Retiming) -> str:
    result = _side_by_side(retiming.before, retiming.after)
    under = words.described(words.kind(result, "before"))[1]
    descriptions = {
        "before": ("as published", f"The published times. {under}"),
        "after": ("retimed", "The same trips at other times, run in the same way."),
    }
    context = {"descriptions": descriptions, "not_today": None, "retiming": retiming, "by_rule": _headline(retiming)}
    return comparison_page(result, "retiming.html", _CALLED.__getitem__, **context)
