"""Tune a controller's parameters by gradient through the closed loop."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal

import equinox as eqx
import numpy as np

from transitjax.control.controller import Controller
from transitjax.control.learned.policy import Policy
from transitjax.control.local import By, Local, layout_of
from transitjax.control.mpc.optimiser import MPC
from transitjax.control.parameters import Parameter, parameters, with_parameters
from transitjax.control.stored import as_controller, save_controller
from transitjax.errors import InputError, check_count
from transitjax.execution.batch import MAX_REPLICATIONS, MAX_SEED
from transitjax.execution.devices import Device, check_device
from transitjax.execution.gradient import Levers, score_gradients
from transitjax.scenario.arrays.network import Components
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import as_scenario
from transitjax.simulator.setting import Setting
from transitjax.study.compare.comparison import Comparison, show
from transitjax.study.compare.run import compare
from transitjax.study.statistics import clearly_lower
from transitjax.study.tune.descent import Descent
from transitjax.study.tune.differences import score_slopes

MAX_STEPS = 10_000
FEWEST_STEPS = 5
# By default: the most steps, and the most events in one day of each step together, which bounds the time taken.
_OPTIMISER, _RULE, _POLICY = (30, 330_000), (100, 600_000), (2000, 3_600_000)
# How far to go along the way from the start to where the steps ended.
_LENGTHS = (0.6, 1.0, 1.4)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tuning:
    start: Controller
    tried: Controller
    """Where the steps ended."""
    check: Comparison
    """`before` and `after`, on days that no step saw."""
    scores: list[float]
    """The mean score at each step. Every step has its own days, so these are noisy."""

    @property
    def improved(self) -> bool:
        """Whether the whole 95% interval of the paired change is below zero."""
        return clearly_lower(self.check.summary()["after"]["change_pct"])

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
            "improved": self.improved,
            **{name: summary[name]["weighted_s"]._asdict() for name in summary},
            "change_pct": summary["after"]["change_pct"]._asdict(),
        }

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        notes = {
            key: {name: number for name, number in value.items() if number is not None}
            if type(value) is dict
            else value
            for key, value in self.to_dict().items()
        }
        save_controller(self.controller, path, notes=notes, overwrite=overwrite)

    def __repr__(self) -> str:
        summary, old, new = self.check.summary(), parameters(self.start), parameters(self.tried)
        lines = [f"{self.check.scenario.name}: {len(self.scores)} steps, seed {self.check.seed}", ""]
        lines += [
            f"{name:<24}{each.value:8.3f} -> {new[name].value:.3f}" for name, each in old.items() if not each.value.ndim
        ]
        lines += ["", f"On {self.check.replications.height // 2} days that tuning never saw, with 95% intervals:"]
        lines += [f"{name:<8}{show(summary[name]['weighted_s'], 1)} weighted s per passenger" for name in summary]
        lines += [f"change  {show(summary['after']['change_pct'], 2)} %, paired"]
        if not self.improved:
            lines += ["", "Tuning found nothing clearly better, so the starting values are kept."]
        return "\n".join([*lines, *(f"Assumed: {text}" for text in self.check.scenario.assumptions)])


def _tunable(controller: Controller, only: Iterable[str] | None) -> dict[str, Parameter]:
    found = parameters(controller)
    if not found:
        raise InputError("this controller has no numbers to tune; choose a rule or an optimiser")
    names = list(found) if only is None else [only] if isinstance(only, str) else list(only)
    for name in names or [""]:
        if name not in found:
            raise InputError(f"this controller has no parameter {name!r} to tune; choose from {', '.join(found)}")
    return {name: found[name] for name in names}


def _job(scenario: Scenario, controller: Controller, *settings: object) -> str:
    """A fingerprint of everything that the steps depend on."""
    values = {name: each.value.tolist() for name, each in parameters(controller).items()}
    text = scenario.model_dump_json() + eqx.tree_pformat(controller) + repr((values, settings))
    return hashlib.sha256(text.encode()).hexdigest()


def _along(controller: Controller, start: dict[str, Parameter], end: dict[str, Any], length: float) -> Controller:
    # Rounded here, so that what is checked is what a file will hold.
    rounded = np.vectorize(lambda value: float(f"{value:.5g}"))
    along = {name: each.value + length * (end[name] - each.value) for name, each in start.items()}
    return with_parameters(controller, {name: np.clip(rounded(along[name]), *start[name][1:3]) for name in start})


def _best_length(
    scenario: Scenario, controller: Controller, start: dict[str, Parameter], end: dict[str, Any], **options: Any
) -> Controller:
    """Gradients miss the jumps in a day, so they may stop short or overshoot. Scores on days of their own do not."""
    tried = {str(length): _along(controller, start, end, length) for length in _LENGTHS}
    scores = compare(scenario, tried, **options).replications.group_by("controller").mean()
    return tried[scores.sort("weighted_s", "controller")["controller"][0]]


def tune(
    scenario: Scenario | str | Path,
    controller: Controller | str | Path,
    *,
    seed: int = 0,
    steps: int | None = None,
    replications: int = 16,
    check_replications: int = 64,
    learning_rate: float = 0.2,
    only: Iterable[str] | None = None,
    by: By | None = None,
    slopes: Literal["gradients", "differences"] | None = None,
    checkpoint: str | Path | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    device: Device = "auto",
) -> Tuning:
    """Lower the scenario's score. Each step takes `replications` fresh days, which no `compare` ever meets.

    `only` names the parameters to tune, and `by` lets them differ by "line" or "stop". `slopes` are by default
    differences for an optimiser's single numbers where passengers change lines, and otherwise gradients. The state
    is kept in `checkpoint` after each step, and the same call resumes from it. `progress` is called with a label, the
    work done and its total. `device` is as for `compare`.
    """
    check_device(device)
    scenario, controller = as_scenario(scenario), as_controller(controller)
    if isinstance(controller, MPC):
        controller = controller.with_weights(Components(**dict(scenario.weights)))
    controller._check_fits(scenario)
    setting = Setting.of(scenario)
    if steps is None:
        most, events = _OPTIMISER if controller._solves else _POLICY if isinstance(controller, Policy) else _RULE
        steps = min(max(events // setting.steps, FEWEST_STEPS), most)
    check_count("steps", steps, 1, MAX_STEPS)
    check_count("replications", replications, 1, MAX_REPLICATIONS // 100)
    check_count("check_replications", check_replications, 2, MAX_REPLICATIONS)
    check_count("seed", seed, 0, MAX_SEED)
    if not 0 < learning_rate <= 10:
        raise InputError(f"learning_rate is {learning_rate:g}; give a number above 0 and up to 10")
    start, report = _tunable(controller, only), progress or (lambda *_: None)
    if by is not None:
        if by not in ("line", "stop"):
            raise InputError(f"by is {by!r:.60}; give line or stop")
        if isinstance(controller, Local):
            raise InputError("this controller's numbers differ by line or stop already; leave that out to tune them on")
        controller = Local.of(controller, layout_of(scenario), by, start)
        start = {name: each for name, each in parameters(controller).items() if name.partition(".")[2] in start}

    few = not any(each.value.ndim for each in start.values())
    # With transfers, an optimiser's gradient takes minutes and gigabytes to compile.
    slow = few and controller._solves and setting.world.passengers.transfers is not None
    slopes = slopes or ("differences" if slow else "gradients")
    if slopes not in ("gradients", "differences"):
        raise InputError(f"slopes is {slopes!r:.60}; give gradients or differences")
    if slopes == "differences" and not few:
        raise InputError("differences cannot tell the slopes of whole arrays apart; use gradients")

    descent = Descent(start, steps, learning_rate)
    job = _job(scenario, controller, list(start), seed, steps, replications, learning_rate, slopes)
    if checkpoint is not None and Path(checkpoint).exists():
        descent.resume(Path(checkpoint), job)
    report("steps", len(descent.scores), steps)
    for step in range(len(descent.scores), steps):
        first = MAX_REPLICATIONS + step * replications
        if slopes == "differences":
            at = {name: each._replace(value=descent.values[name]) for name, each in start.items()}
            descent.step(
                *score_slopes(setting, controller, at, seed=seed, first=first, runs=replications, device=device)
            )
        else:
            scores, gradients, setting = score_gradients(
                setting,
                controller,
                Levers(descent.values, {}),
                seed=seed,
                first=first,
                replications=replications,
                device=device,
            )
            descent.step(scores, gradients.controller)
        if checkpoint is not None:
            descent.save(Path(checkpoint), job)
        report("steps", step + 1, steps)

    chunk = None
    if slopes == "differences":
        tried, chunk = _along(controller, start, descent.values, 1), max(replications // 2, 1) * 2
    else:
        tried = _best_length(
            scenario,
            controller,
            start,
            descent.values,
            seed=(seed + 1) % MAX_SEED,
            replications=check_replications,
            device=device,
        )
    check = compare(
        scenario,
        {"before": controller, "after": tried},
        replications=check_replications,
        seed=seed,
        chunk=chunk,
        device=device,
        progress=lambda name, done: report(name, done, check_replications),
    )
    return Tuning(controller, tried, check, descent.scores)
