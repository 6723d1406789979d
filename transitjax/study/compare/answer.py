"""Which controller is best, in plain sentences for a terminal."""

import textwrap
from typing import TYPE_CHECKING

from transitjax.files.times import format_time
from transitjax.study.statistics import change_pct, clear, clearly_lower, estimate, show

if TYPE_CHECKING:
    from transitjax.study.compare.comparison import Comparison

MAIN_MEASURES = (
    *("weighted_s", "change_pct", "waiting_s", "excess_wait_s", "shared_excess_wait_s", "bunched_pct"),
    *("on_time_pct", "holds_per_trip", "vehicle_hours"),
)
# Measure: what to say if it is clearly worse, and whether that is when it rises (1) or falls (-1).
_COSTS = {
    "on_time_pct": ("the on-time share falls from {:.0f}% to {:.0f}%", -1),
    "layover_s": ("layovers fall from {:.0f} s to {:.0f} s", -1),
    "vehicle_hours": ("vehicle-hours rise from {:.1f} to {:.1f}", 1),
}
_WIDTH = 100


def wrapped(*sentences: str) -> list[str]:
    return textwrap.wrap(" ".join(filter(None, sentences)), _WIDTH, break_long_words=False, break_on_hyphens=False)


def _costs(result: "Comparison", best: str) -> str:
    found = []
    for measure, (words, worse) in _COSTS.items():
        before, after = (result.daily(each, measure) for each in (result.baseline, best))
        change, ends = estimate(after - before), [estimate(each).mean or 0 for each in (before, after)]
        if clear(change) and (change.mean or 0) * worse > 0 and words.format(*ends) != words.format(ends[0], ends[0]):
            found.append(words.format(*ends))
    return f"But {', and '.join(found)}." * bool(found)


def answer(result: "Comparison") -> list[str]:
    """It claims a gain only where the whole 95% interval is below zero."""
    base, ranked, scenario = result.baseline, result.ranking(), result.scenario
    if not ranked:
        seconds = show(estimate(result.daily(base)), 0)
        return wrapped(
            f"Under {base}, a journey takes {seconds} weighted seconds. Add a controller to compare with it."
        )
    best, change = ranked[0], change_pct(result.daily(ranked[0]), result.daily(base))
    if change.ci95 is None:
        return wrapped(f"On one day, {best} changed weighted time by {show(change, 1)}%. One day proves nothing.")
    if not clearly_lower(change):
        rival = f"The best of the others, {best}," if ranked[1:] else best
        return wrapped(
            f"Keep to {base}: {'nothing' if clear(change) else 'on these days, nothing clearly'} beats it.",
            f"{rival} changes passengers' weighted time by {show(change, 2)}%.",
        )
    hours = f"from {format_time(scenario.start)} to {format_time(scenario.end)}"
    gain, second = show(change._replace(mean=-(change.mean or 0)), 1), ""
    if ranked[1:]:
        is_behind = clear(change_pct(result.daily(best), result.daily(ranked[1])))
        second = f"Next is {ranked[1]}, {'clearly behind' if is_behind else 'which these days cannot tell from it'}."
    first = f"{best} is best. Against {base}, it cuts passengers' weighted time by {gain}%, {hours}."
    return wrapped(first, second, _costs(result, best))
