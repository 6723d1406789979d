"""What one controller changes against the baseline, and which of those changes do clear harm."""

from typing import NamedTuple

import numpy as np

from transitjax.report.facts import COMPONENTS
from transitjax.study.compare.comparison import Comparison
from transitjax.study.statistics import Estimate, clear, estimate


class Figure(NamedTuple):
    label: str
    unit: str
    decimals: int
    harm: str
    """What to say if it gets clearly worse."""
    scale: float = 1
    better: int = -1


FIGURES = {
    "journey_s": Figure("Journey time", " min", 2, "journeys take {change} longer by the clock", 1 / 60),
    "waiting_s": Figure("Of which, the first wait", " min", 2, "the first wait is {change} longer", 1 / 60),
    "excess_wait_s": Figure("Excess wait", " s", 0, "excess wait rises by {change}"),
    "bunched_pct": Figure("Bunched buses", "%", 1, "bunching rises from {before} to {after}"),
    "big_gap_pct": Figure("Big gaps", "%", 1, "big gaps rise from {before} to {after}"),
    "shared_excess_wait_s": Figure(
        "Excess wait at shared stops", " s", 0, "excess wait at shared stops rises by {change}"
    ),
    "shared_bunched_pct": Figure("Bunched at shared stops", "%", 1, "bunching at shared stops rises to {after}"),
    "denied_passengers": Figure("Left behind", "", 0, "{change} more passengers meet a full bus"),
    "stranded_passengers": Figure("Never picked up", "", 0, "{change} more passengers miss the last bus"),
    "on_time_pct": Figure("On time", "%", 1, "the on-time share falls from {before} to {after}", better=1),
    "layover_s": Figure("Drivers' layover", " min", 1, "layovers are {change} shorter", 1 / 60, 1),
    "vehicle_hours": Figure("Vehicle-hours", "", 1, "it takes {change} more vehicle-hours"),
    "holds_per_trip": Figure("Holds per trip", "", 1, "holds per trip rise from {before} to {after}"),
}


class Effect(NamedTuple):
    """In the figure's own unit."""

    figure: Figure
    before: float
    change: Estimate

    @property
    def after(self) -> float:
        return self.before + (self.change.mean or 0)

    @property
    def verdict(self) -> str:
        """Better or worse, if the change is clear and does not round to nothing; otherwise empty."""
        mean = self.change.mean or 0
        if not clear(self.change) or not round(mean, self.figure.decimals):
            return ""
        return "better" if mean * self.figure.better > 0 else "worse"

    def shown(self, value: float) -> str:
        return f"{value:z,.{self.figure.decimals}f}{self.figure.unit}"

    @property
    def harm(self) -> str:
        values = {"before": self.before, "after": self.after, "change": abs(self.change.mean or 0)}
        return self.figure.harm.format(**{key: self.shown(value) for key, value in values.items()})


def _daily(result: Comparison, controller: str, key: str) -> np.ndarray:
    parts = [f"{part}_s" for part in COMPONENTS] if key == "journey_s" else [key]
    return FIGURES[key].scale * np.sum([result.daily(controller, part) for part in parts], axis=0)


def effects(result: Comparison, controller: str) -> dict[str, Effect]:
    """Paired by day. A figure that the network or an older result lacks is left out."""
    found = {}
    for key, figure in FIGURES.items():
        before, after = (_daily(result, each, key) for each in (result.baseline, controller))
        if (both := np.isfinite(before + after)).any():
            found[key] = Effect(figure, float(before[both].mean()), estimate(after - before))
    return found


def hours_saved(result: Comparison, controller: str) -> Estimate:
    """A day, by the clock. The baseline's passengers stand for both, so that counting others gains nothing."""
    before, after = (_daily(result, each, "journey_s") for each in (result.baseline, controller))
    return estimate((before - after) * result.daily(result.baseline, "passengers") / 60)
