"""How much of the best controller's gain is left if drivers do less than the scenario asks of them."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import polars as pl

from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import ControlLimits
from transitjax.study.compare.comparison import Comparison
from transitjax.study.statistics import Estimate, change_pct, clearly_lower, ratio_estimate

NO_SPEEDING, HOLDS_ONLY, FEWER_ORDERS = "no speeding up", "holds only", "70% of orders"
CASES: dict[str, dict[str, float]] = {
    NO_SPEEDING: {"faster_kmh": 0},
    HOLDS_ONLY: {"faster_kmh": 0, "slower_kmh": 0},
    FEWER_ORDERS: {"compliance": 0.7},
}
"""Each lowers some limits. They change numbers and no shapes, so the controller's compiled program serves."""


class WhatIf(NamedTuple):
    change_pct: Estimate
    """Against the baseline, which runs as before."""
    kept_pct: Estimate
    """Of the gain."""


def lowered(limits: ControlLimits, case: str) -> ControlLimits:
    return limits.replace(**{key: min(value, getattr(limits, key)) for key, value in CASES[case].items()})


def under(case: str, scenario: Scenario) -> Scenario:
    return scenario.replace(control=lowered(scenario.control, case))


def with_what_ifs(result: Comparison, rerun: Callable[[str, str], Comparison]) -> Comparison:
    """`rerun(controller, case)` simulates the same days. A case whose limits have been run already takes those days."""
    best = next(iter(result.ranking()), None)
    if best is None or not clearly_lower(change_pct(result.daily(best), result.daily(result.baseline))):
        return result
    scores, frames = {result.scenario.control: result.daily(best)}, []
    for case in CASES:
        if (limits := lowered(result.scenario.control, case)) not in scores:
            # The comparison itself has given the scenario's warnings.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                scores[limits] = rerun(best, case).replications["weighted_s"].to_numpy()
        days = {"replication": range(result.days), "weighted_s": scores[limits]}
        frames.append(pl.DataFrame({"controller": best, "case": case, **days}, nan_to_null=True))
    return dataclasses.replace(result, what_ifs=pl.concat(frames))


def outcomes(result: Comparison, controller: str) -> dict[str, WhatIf]:
    """By case. Empty unless they were run for this controller."""
    if result.what_ifs is None:
        return {}
    base, found = result.daily(result.baseline), {}
    for case in CASES:
        rows = result.what_ifs.filter(controller=controller, case=case).sort("replication")
        if rows.height == len(base):
            scores, gain = rows["weighted_s"].to_numpy(), base - result.daily(controller)
            found[case] = WhatIf(change_pct(scores, base), ratio_estimate(100 * (base - scores), gain))
    return found
