"""The page about a retiming: the published timetable and the new one, as two columns of one comparison."""

import dataclasses

import polars as pl
from markupsafe import Markup

from transitjax.report import words
from transitjax.report.comparison_page import comparison_page
from transitjax.study.compare.comparison import Comparison
from transitjax.study.retime.run import Retiming

_CALLED = {"before": Markup("the published timetable"), "after": Markup("the <b>new timetable</b>")}


def _side_by_side(before: Comparison, after: Comparison) -> Comparison:
    names = ("replications", "stops", "trajectories", "lines")
    tables = {name: pl.concat([getattr(before, name), getattr(after, name)]) for name in names}
    # A line's interval is against its own comparison's baseline.
    tables["lines"] = tables["lines"].with_columns(change_ci95=pl.lit(None, pl.Float64))
    return dataclasses.replace(before, runs=before.runs | after.runs, kinds=before.kinds | after.kinds, **tables)


def _moves(changes: pl.DataFrame) -> pl.DataFrame:
    change = pl.col("change_s")
    return changes.group_by("line", maintain_order=True).agg(times=pl.len(), least=change.min(), most=change.max())


def retime_page(retiming: Retiming) -> str:
    result = _side_by_side(retiming.before, retiming.after)
    under = words.described(words.kind(result, "before"))[1]
    descriptions = {
        "before": ("as published", f"The published times. {under}"),
        "after": ("retimed", "The same trips and vehicles at other times, run in the same way."),
    }
    moves = _moves(retiming.changes).to_dicts()
    context = {"descriptions": descriptions, "not_today": None, "moves": moves, "wider": retiming.wider}
    return comparison_page(result, "retiming.html", _CALLED.__getitem__, **context)
