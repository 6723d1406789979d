"""Which controller wins under which conditions of a sweep, and at what cost."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import polars as pl

from transitjax.study.statistics import change_pct, clear

if TYPE_CHECKING:
    from transitjax.study.sweep.result import SweepResult

_CONDITIONS = {
    "demand": "demand is {} times the scenario's",
    "spread": "the spread of running times is {} times the scenario's",
    "max_hold_share": "holds may last {} of the headway",
    "compliance": "the share of orders followed is {}",
    "believed_demand": "demand is believed to be {} times what it is",
    "believed_running_time": "running times are believed to be {} times what they are",
    "disruption": "the disruption is {}",
}
_COSTS = {
    "holds_per_trip": "holds per trip by {:+z.1f}",
    "on_time_pct": "the on-time share by {:+z.0f} points",
    "vehicle_hours": "vehicle-hours by {:+z.1f}",
}
_MOST_VALUES_NAMED, _MOST_WINNERS_NAMED = 6, 6
_MOST_CASES_NAMED = 3


class Winner(NamedTuple):
    controller: str
    clearly: bool
    """Its paired interval against every other controller leaves zero out."""


def label(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def winners(result: "SweepResult") -> list[Winner]:
    """For each case, the controller with the least weighted time."""
    controllers = result.controllers
    found = []
    for scores in result.replications["weighted_s"].to_numpy().reshape(-1, len(controllers), result.days):
        best = int(np.argmin(np.nansum(scores, axis=1)))
        clearly = all(clear(change_pct(scores[best], other)) for other in np.delete(scores, best, axis=0))
        found.append(Winner(controllers[best], clearly))
    return found


def _either(values: list[Any]) -> str:
    if len(values) > _MOST_VALUES_NAMED:
        return f"one of {len(values)} from {label(values[0])} to {label(values[-1])}"
    return " or ".join(map(label, values))


def _where(result: "SweepResult", cases: list[int]) -> str:
    """The narrowest conditions that hold all these cases."""
    rows = result.summary.filter(pl.col("case").is_in(cases))
    values = {key: rows[key].unique(maintain_order=True).to_list() for key in result.varied}
    within = math.prod(map(len, values.values()))
    conditions = " and ".join(
        _CONDITIONS[key].format(_either(own)) for key, own in values.items() if len(own) < len(result.grid[key])
    )
    if len(cases) == within:
        return f"whenever {conditions}" if conditions else "in every case"
    if len(cases) <= _MOST_CASES_NAMED:
        return "; and ".join(_where(result, [case]) for case in cases)
    return f"in {len(cases):,} of the {within:,} cases" + f" where {conditions}" * bool(conditions)


def _effects(result: "SweepResult", controller: str, cases: list[int]) -> str:
    def mean(measure: str, of: str) -> Any:
        return result.measure(measure).filter(pl.col("case").is_in(cases), controller=of)["mean"].mean()

    base = result.controllers[0]
    if controller == base:
        return ""
    known = {key: words for key, words in _COSTS.items() if None not in (mean(key, controller), mean(key, base))}
    changes = [words.format(mean(key, controller) - mean(key, base)) for key, words in known.items()]
    costs = " and ".join(filter(None, [", ".join(changes[:-1]), *changes[-1:]]))
    gain = f" There it cuts weighted time by {-mean('change_pct', controller):.1f}% on average"
    return f"{gain}, and changes {costs}." if costs else f"{gain}."


def who_wins_where(result: "SweepResult", won: list[Winner]) -> list[str]:
    """A sentence or two for each controller that is best somewhere, with the most wins first."""
    if len(result.controllers) < 2:
        return []
    by_winner: dict[Winner, list[int]] = {}
    for case, winner in enumerate(won):
        by_winner.setdefault(winner, []).append(case)
    in_turn = sorted(by_winner.items(), key=lambda item: (not item[0].clearly, -len(item[1])))
    found = [
        f"{name} is {'clearly best' if clearly else 'ahead, but not clearly,'} {_where(result, cases)}."
        + _effects(result, name, cases)
        for (name, clearly), cases in in_turn[:_MOST_WINNERS_NAMED]
    ]
    rest = sum(len(cases) for _, cases in in_turn[_MOST_WINNERS_NAMED:])
    return found + [f"The other {rest:,} cases go to other controllers."] * bool(rest)
