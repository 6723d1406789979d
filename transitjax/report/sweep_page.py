"""The report of a sweep: who wins where, and how that moves along each key of the grid."""

from collections import Counter

import polars as pl
from markupsafe import Markup

from transitjax.control.spec import CONTROLLERS
from transitjax.report.render import chart, render
from transitjax.report.sweep_charts import KEYS, along, reference, shown
from transitjax.report.words import called, described
from transitjax.study.statistics import Estimate
from transitjax.study.sweep.result import SweepResult
from transitjax.study.sweep.run import troubles
from transitjax.study.sweep.winners import Winner, label, who_wins_where, winners

MAX_ROWS = 200


def headline(result: SweepResult, won: list[Winner]) -> Markup:
    baseline, *others = result.controllers
    cases = f"{len(won):,} cases" if len(won) > 1 else "1 case"
    if not others:
        low, high = _span(result, "weighted_s", baseline)
        text = "Under {}, a journey takes {:.1f} to {:.1f} weighted minutes over {}; no other controller was run."
        return Markup(text).format(called(baseline), low / 60, high / 60, cases)
    clear_wins = Counter(winner.controller for winner in won if winner.clearly)
    best, wins = (clear_wins or Counter(winner.controller for winner in won)).most_common(1)[0]
    if result.days == 1:
        text = "On one simulated day, {best} gave the least weighted travel time in {wins} of {cases}"
        text += "; one day proves nothing."
    else:
        if clear_wins:
            text = "In {wins} of {cases}, {best} clearly gives passengers the least weighted travel time"
        else:
            text = "No controller clearly beats all others in any of {cases}, though {best} most often gives the least "
            text += "weighted travel time"
        text += "." if best == baseline else "; over the whole grid it changes that time by {span} against {base}."
    span = " to ".join(dict.fromkeys(f"{end:+z.1f}%" for end in _span(result, "change_pct", best)))
    return Markup(text).format(best=called(best), base=called(baseline), wins=f"{wins:,}", cases=cases, span=span)


def _span(result: SweepResult, measure: str, controller: str) -> tuple[float, float]:
    means = result.measure(measure).filter(pl.col("controller") == controller)["mean"].drop_nulls().to_list()
    return min(means, default=0), max(means, default=0)


def _descriptions(controllers: list[str]) -> dict[str, tuple[str, str]]:
    """One for each built-in kind, since a grid may have hundreds of its settings."""
    kinds = (controller.partition(":")[0] for controller in controllers)
    return {kind: described(kind) for kind in kinds if kind in CONTROLLERS}


def sweep_page(result: SweepResult) -> str:
    won, controllers = winners(result), shown(result)
    weighted, change = (
        {
            (case, controller): Estimate(mean, ci95)
            for case, controller, mean, ci95 in result.measure(key).select("case", "controller", "mean", "ci95").rows()
        }
        for key in ("weighted_s", "change_pct")
    )
    cases = result.summary.select("case", *result.grid).unique("case", maintain_order=True)
    return render(
        "sweep.html",
        result=result,
        scenario=result.scenario,
        days=result.days,
        headline=headline(result, won),
        won=won,
        sentences=who_wins_where(result, won),
        clear_wins=Counter(winner.controller for winner in won if winner.clearly),
        spans={controller: _span(result, "change_pct", controller) for controller in controllers},
        controllers=controllers,
        troubles=troubles(result),
        charts={key: chart(along, result, key) for key in result.varied},
        titles={key: title for key, (title, _) in KEYS.items()},
        reference=reference(result),
        cases=cases.head(MAX_ROWS).to_dicts(),
        weighted=weighted,
        change=change,
        descriptions=_descriptions(result.controllers),
        label=label,
        called=called,
    )
