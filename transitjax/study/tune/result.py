"""What tuning found, and how sure that is."""

import dataclasses
from pathlib import Path
from typing import Any

from transitjax.control.controller import Controller
from transitjax.control.parameters import parameters
from transitjax.control.stored import save_controller
from transitjax.study.compare.comparison import Comparison, before_and_after
from transitjax.study.statistics import Estimate, clearly_lower, estimate, show
from transitjax.study.tune.objective import Objective, Priced, described, values_of
from transitjax.study.tune.slopes import Method
from transitjax.study.windows import OtherWindow

_ALSO_SHOWN = ("weighted_s", "on_time_pct", "excess_wait_s", "holds_per_trip", "vehicle_hours")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tuning:
    start: Controller
    tried: Controller
    """Where the steps ended."""
    check: Comparison
    """`before` and `after`, on days that no step saw."""
    scores: list[float]
    """The objective's mean at each step. Every step has its own days, so these are noisy."""
    objective: Objective
    slopes: Method
    shifted: OtherWindow | None
    """The same check in a later window. It is only made if there is a gain to confirm."""

    @property
    def _is_score(self) -> bool:
        return self.objective == Priced()

    def _daily(self, name: str) -> Any:
        days = self.check.replications.filter(controller=name).sort("replication")
        return values_of(self.objective, {column.name: column.to_numpy() for column in days})

    @property
    def change(self) -> Estimate:
        """The objective's paired change, in its own units."""
        return estimate(self._daily("after") - self._daily("before"))

    @property
    def improved(self) -> bool:
        """Whether the whole 95% interval of the paired change is below zero, and the shifted window confirms that."""
        return clearly_lower(self.change) and self.shifted is not None and self.shifted.confirms

    @property
    def controller(self) -> Controller:
        """The one to use: the start, unless tuning improved on it."""
        return self.tried if self.improved else self.start

    def to_dict(self) -> dict[str, object]:
        summary = self.check.summary()
        return {
            "scenario": self.check.scenario.name,
            "assumptions": list(self.check.scenario.assumptions),
            "seed": self.check.seed,
            "steps": len(self.scores),
            "slopes": self.slopes,
            "objective": described(self.objective),
            "improved": self.improved,
            **{name: summary[name]["weighted_s"]._asdict() for name in summary},
            "change_pct": summary["after"]["change_pct"]._asdict(),
            "objective_change": self.change._asdict(),
            "shifted_window": self.shifted and self.shifted.to_dict(),
            "device": self.check.runs["after"].device,
            "precision": self.check.settings and self.check.settings.precision,
            "versions": self.check.versions,
        }

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        save_controller(self.controller, path, notes=_without_none(self.to_dict()), overwrite=overwrite)

    def _figures(self) -> list[str]:
        summary = self.check.summary()
        if self._is_score:
            lines = [f"{name:<8}{show(summary[name]['weighted_s'], 1)} weighted s per passenger" for name in summary]
            return [*lines, f"change  {show(summary['after']['change_pct'], 2)} %, paired"]
        lines = before_and_after(summary, _ALSO_SHOWN)
        return [*lines, f"The objective, {described(self.objective)}, changes by {show(self.change, 2)}, paired."]

    def __repr__(self) -> str:
        old, new = parameters(self.start), parameters(self.tried)
        lines = [f"{self.check.scenario.name}: {len(self.scores)} steps by {self.slopes}, seed {self.check.seed}", ""]
        lines += [
            f"{name:<24}{each.value:8.3f} -> {new[name].value:.3f}" for name, each in old.items() if not each.value.ndim
        ]
        lines += ["", f"On {self.check.days} days that tuning never saw, with 95% intervals:", *self._figures()]
        if self.shifted is None:
            lines += ["", "Tuning found nothing clearly better, so the starting values are kept."]
        else:
            lines += [self.shifted.sentence(in_pct=self._is_score)]
            if not self.improved:
                lines += ["", "The gain may come from the window's edges alone, so the starting values are kept."]
        return "\n".join([*lines, *(f"Assumed: {text}" for text in self.check.scenario.assumptions)])


def _without_none(table: dict[str, Any]) -> dict[str, Any]:
    """TOML has no such value."""
    return {
        key: _without_none(value) if type(value) is dict else value for key, value in table.items() if value is not None
    }
