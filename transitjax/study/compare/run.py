"""Run several controllers on the same random days."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from transitjax.control.controller import Controller
from transitjax.control.rules.laws import Timetable
from transitjax.control.splitting import split_controller
from transitjax.control.stored import as_controller
from transitjax.errors import InputError, check_count
from transitjax.execution.batch import MAX_REPLICATIONS, Batch
from transitjax.execution.devices import Device, check_device
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import as_scenario
from transitjax.simulator.setting import Setting
from transitjax.study.compare.collect import Collected, comparison
from transitjax.study.compare.comparison import Comparison
from transitjax.study.compare.what_if import under, with_what_ifs
from transitjax.study.kinds import todays_practice

DEFAULT_CONTROLLERS = ("none", "fastest", "even-headway", "mpc")
MAX_TRAJECTORY_ROWS = 20_000_000

Controllers = Mapping[str, Controller | str] | Iterable[str]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the comparison of the controllers that had finished."""

    def __init__(self, finished: Comparison) -> None:
        super().__init__(f"only {', '.join(finished.runs)} had finished")
        self.finished = finished


def named_controllers(controllers: Controllers) -> dict[str, Controller]:
    if isinstance(controllers, Mapping):
        pairs = list(controllers.items())
    else:
        pairs = [(spec, spec) for spec in ([controllers] if isinstance(controllers, str | Controller) else controllers)]
    names = [name for name, _ in pairs]
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError('give controllers as specs, ["none", "mpc"], or by name, {"mine": controller}')
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"controller {name} is given twice; give it once")
    return {name: as_controller(controller) for name, controller in pairs}


def compare(
    scenario: Scenario | str | Path,
    controllers: Controllers | None = None,
    *,
    replications: int = 32,
    seed: int = 0,
    trajectories: int = 0,
    noise: bool = True,
    beliefs: Scenario | None = None,
    chunk: int | None = None,
    progress: Callable[[str, int], None] | None = None,
    what_ifs: bool = False,
    device: Device = "auto",
    events_per_step: int | None = None,
) -> Comparison:
    """Simulate each controller on the same days. The first is the baseline.

    By default they are `DEFAULT_CONTROLLERS`, after `timetable` if the scenario has timepoints.
    `trajectories` keeps every stop visit of that many days. `noise=False` gives every draw its mean.
    `beliefs` is the scenario as the controllers take it to be. `chunk` is how many replications run at
    a time, and changes no result. `progress` is called with a controller's name and its finished days.
    `what_ifs` runs the best controller up to three times more, with drivers who do less, for the report.
    `device` is `cpu`, `gpu`, or `auto` for whichever is expected to finish first.
    `events_per_step` is the most events that a step of the simulator may take, and changes no result beyond rounding.
    After Ctrl-C, the `KeyboardInterrupt` has the comparison so far as `finished`, if any controller had ended.
    """
    check_device(device)
    scenario = as_scenario(scenario)
    timepoints = todays_practice(scenario) == "timetable"
    if controllers is None:
        controllers = ("timetable",) * timepoints + DEFAULT_CONTROLLERS
    named = named_controllers(controllers)
    if not timepoints and any(isinstance(controller, Timetable) for controller in named.values()):
        warnings.warn("the scenario has no timepoints, so timetable holds no bus; mark some in stops.csv", stacklevel=2)
    check_count("replications", replications, 1, MAX_REPLICATIONS)
    for controller in named.values():
        split_controller(controller)
        controller._check_fits(scenario)
    setting = Setting.of(scenario, beliefs)
    most = max(1, MAX_TRAJECTORY_ROWS // (setting.world.visits * len(named)))
    check_count("trajectories", trajectories, 0, most)
    # A result is read long after the call that made it, so it says what was unusual.
    unusual = [] if noise else ["There is no noise: every running time and passenger count takes its mean."]
    unusual += [] if beliefs is None else ["The controllers' beliefs are not the scenario's own figures."]
    unusual = [text for text in unusual if text not in scenario.assumptions]
    scenario = scenario.replace(assumptions=(*scenario.assumptions, *unusual)) if unusual else scenario
    options: dict[str, Any] = {"replications": replications, "seed": seed, "chunk": chunk, "device": device}
    options["events_per_step"] = events_per_step

    def rerun(name: str, case: str) -> Comparison:
        world, believed = under(case, scenario), beliefs and under(case, beliefs)
        return compare(
            world, {f"{name}, {case}": named[name]}, noise=noise, beliefs=believed, progress=progress, **options
        )

    try:
        result = run_on(setting, scenario, named, random=noise, trajectories=trajectories, progress=progress, **options)
    except Interrupted as caught:
        raise Interrupted(dataclasses.replace(caught.finished, beliefs=beliefs)) from None
    result = dataclasses.replace(result, beliefs=beliefs)
    try:
        return with_what_ifs(result, rerun) if what_ifs else result
    except KeyboardInterrupt:
        raise Interrupted(result) from None


def run_on(
    setting: Setting,
    scenario: Scenario,
    controllers: dict[str, Controller],
    *,
    random: bool = True,
    progress: Callable[[str, int], None] | None = None,
    **options: Any,
) -> Comparison:
    """The comparison on arrays that have been built already. The options are those of `Batch`."""
    # Programs compile side by side, the longest first. None runs meanwhile, which would spoil its timing.
    slow_first = sorted(controllers, key=lambda name: not controllers[name]._solves)
    batches = {name: Batch(setting, controllers[name], random=random, **options) for name in slow_first}
    finished: dict[str, Collected] = {}
    try:
        for name in reversed(slow_first):
            batches[name].ready()
        for name in controllers:
            collected = Collected(scenario, setting, options["replications"])
            if progress:
                progress(name, 0)
            for days in batches.pop(name).run(collected.stats):
                collected.add(days)
                if progress:
                    progress(name, collected.days)
            finished[name] = collected
    except KeyboardInterrupt:
        if finished:
            raise Interrupted(comparison(scenario, options["seed"], finished, controllers, random=random)) from None
        raise
    return comparison(scenario, options["seed"], finished, controllers, random=random)
