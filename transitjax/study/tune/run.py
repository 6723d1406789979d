"""Tune a controller's parameters by gradient through the closed loop."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from transitjax.control.controller import Controller
from transitjax.control.learned.policy import Policy
from transitjax.control.local import By, Local, layout_of
from transitjax.control.mpc.optimiser import MPC
from transitjax.control.parameters import Parameter, parameters, with_parameters
from transitjax.control.stored import as_controller
from transitjax.errors import InputError, check_count
from transitjax.execution.batch import MAX_REPLICATIONS, MAX_SEED, Batch
from transitjax.execution.devices import Device, check_device
from transitjax.numerics.fingerprint import fingerprint
from transitjax.scenario.arrays.build import Builder, bus_weights
from transitjax.scenario.arrays.trips import Window
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import as_scenario
from transitjax.simulator.setting import Setting
from transitjax.study.compare.measures import daily_figures
from transitjax.study.compare.run import compare
from transitjax.study.statistics import clearly_lower
from transitjax.study.tune.descent import Descent
from transitjax.study.tune.objective import NO_SLOPE, Objective, Priced, values_of
from transitjax.study.tune.result import Tuning
from transitjax.study.tune.slopes import Method, Slopes
from transitjax.study.windows import OtherWindow

MAX_STEPS = 10_000
FEWEST_STEPS = 5
# By default: the most steps, and the most events in one day of each step together, which bounds the time taken.
_OPTIMISER, _RULE, _POLICY = (30, 330_000), (100, 600_000), (2000, 3_600_000)
# Transfers make each event of a policy's gradient several times as dear.
_POLICY_WITH_TRANSFERS = (2000, 750_000)
# How far to go along the way from the start to where the steps ended.
_LENGTHS = (0.6, 1.0, 1.4)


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


def _best_of(setting: Setting, tried: list[Controller], objective: Objective, **days: Any) -> Controller:
    """Gradients miss the jumps in a day, so they may stop short or overshoot. Scores on days of their own do not."""
    return min(tried, key=lambda each: values_of(objective, daily_figures(setting, each, **days)).mean())


def _in_shifted_window(found: Tuning, **days: Any) -> OtherWindow:
    scenario = found.check.scenario
    window = Window.of(scenario).shifted()
    setting = Setting.built_by(Builder(scenario, window=window))
    before, after = (daily_figures(setting, each, **days) for each in (found.start, found.tried))
    # Days on which nobody is counted have no figures.
    served = np.isfinite(before["weighted_s"] + after["weighted_s"])
    before, after = ({name: values[served] for name, values in each.items()} for each in (before, after))
    changes = values_of(found.objective, after) - values_of(found.objective, before)
    return OtherWindow.of(scenario, window, changes=changes, before=before["weighted_s"], after=after["weighted_s"])


def tune(
    scenario: Scenario | str | Path,
    controller: Controller | str | Path,
    *,
    objective: Objective | None = None,
    seed: int = 0,
    steps: int | None = None,
    replications: int = 16,
    check_replications: int = 64,
    learning_rate: float = 0.2,
    only: Iterable[str] | None = None,
    by: By | None = None,
    slopes: Method | None = None,
    checkpoint: str | Path | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    device: Device = "auto",
) -> Tuning:
    """Lower the mean of `objective`, a function of a `Day`. By default that is the score, `day.weighted_s`.

    Each step takes `replications` fresh days, which no `compare` ever meets. `only` names the parameters to tune, and
    `by` lets them differ by "line" or "stop". `slopes` are "gradients" unless "differences" are asked for. The state is
    kept in `checkpoint` after each step, and the same call resumes from it. `progress` is called with a label, the
    work done and its total. `device` is as for `compare`.
    """
    objective, slopes = Priced() if objective is None else objective, slopes or "gradients"
    if not callable(objective):
        raise InputError(f"objective is {objective!r:.60}; give a function of a Day, such as lambda day: day.waiting_s")
    check_device(device)
    scenario, controller = as_scenario(scenario), as_controller(controller)
    if isinstance(controller, MPC):
        controller = controller.with_weights(bus_weights(scenario))
    controller._check_fits(scenario)
    setting = Setting.of(scenario)
    if steps is None:
        policy = _POLICY if setting.world.passengers.transfers is None else _POLICY_WITH_TRANSFERS
        most, events = _OPTIMISER if controller._solves else policy if isinstance(controller, Policy) else _RULE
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

    if slopes not in ("gradients", "differences"):
        raise InputError(f"slopes is {slopes!r:.60}; give gradients or differences")
    if slopes == "differences" and any(each.value.ndim for each in start.values()):
        raise InputError("differences cannot tell the slopes of whole arrays apart; use gradients")

    descent = Descent(start, steps, learning_rate)
    settings: list[object] = [list(start), seed, steps, replications, learning_rate, slopes]
    if checkpoint is not None:
        job = _job(scenario, controller, *settings, *([] if objective == Priced() else [fingerprint([objective])]))
        if Path(checkpoint).exists():
            descent.resume(Path(checkpoint), job)
    if slopes == "gradients":
        # The checks' program compiles from now on, while the gradient's is still being traced.
        Batch(setting, controller, replications=check_replications, seed=seed, device=device)
    finder = Slopes(setting, controller, objective)
    find = finder.gradients if slopes == "gradients" else finder.differences
    report("steps", len(descent.scores), steps)
    for step in range(len(descent.scores), steps):
        at = {name: each._replace(value=descent.values[name]) for name, each in start.items()}
        values, found = find(
            at, runs=replications, seed=seed, first=MAX_REPLICATIONS + step * replications, device=device
        )
        # If the score itself is flat, the controller has no lever here, and the final check says so.
        if step == 0 and objective != Priced() and not any(np.any(each) for each in found.values()):
            raise InputError(NO_SLOPE)
        descent.step(values, found)
        if checkpoint is not None:
            descent.save(Path(checkpoint), job)
        report("steps", step + 1, steps)

    days: dict[str, Any] = {"replications": check_replications, "device": device}
    if slopes == "differences":
        # The steps' own program serves.
        tried, days["chunk"] = _along(controller, start, descent.values, 1), max(replications // 2, 1) * 2
    else:
        along = [_along(controller, start, descent.values, length) for length in _LENGTHS]
        trials = min(2 * replications, check_replications)
        tried = _best_of(setting, along, objective, seed=(seed + 1) % MAX_SEED, replications=trials, device=device)
    check = compare(
        scenario,
        {"before": controller, "after": tried},
        seed=seed,
        progress=lambda name, done: report(name, done, check_replications),
        **days,
    )
    result = Tuning(controller, tried, check, descent.scores, objective=objective, slopes=slopes, shifted=None)
    if not clearly_lower(result.change):
        return result
    return dataclasses.replace(result, shifted=_in_shifted_window(result, seed=seed, **days))
