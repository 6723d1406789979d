"""Run today's service and each option on the same days."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from transitjax.control.controller import Controller
from transitjax.control.stored import as_controller
from transitjax.errors import InputError, check_count
from transitjax.execution.batch import MAX_REPLICATIONS, MAX_SEED, Batch
from transitjax.execution.devices import Device, check_device
from transitjax.scenario.arrays.build import Builder
from transitjax.scenario.arrays.curves import Spans
from transitjax.scenario.arrays.identities import key_of
from transitjax.scenario.arrays.trips import warn_of_lines_without_trips
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import as_scenario
from transitjax.simulator.setting import Setting
from transitjax.study.appraise import lanes
from transitjax.study.appraise.edits import edited
from transitjax.study.appraise.options import TODAY, Choices, Costs, Lane, Option, checked_options, read_options
from transitjax.study.appraise.propose import proposed
from transitjax.study.appraise.result import Appraisal, Outcome
from transitjax.study.compare.collect import Collected, comparison
from transitjax.study.kinds import todays_practice
from transitjax.study.vehicles import Need, need


class _Case(NamedTuple):
    option: Option
    """With any lane as the stretches that were chosen."""
    base: Scenario
    scenario: Scenario
    controller: Controller


@contextlib.contextmanager
def _naming(option: Option) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"option {option.name!r}: {error}") from None


def _base(option: Option, today: Scenario) -> Scenario:
    if option.scenario is None:
        return today
    other = as_scenario(option.scenario)
    for what, same in (
        ("start or end", (other.start, other.end) == (today.start, today.end)),
        ("weights", other.weights == today.weights),
    ):
        if not same:
            raise InputError(f"its scenario has another {what} than today's, so they cannot be compared; use the same")
    return other


def _case(option: Option, today: Scenario, controller: Controller | None, **days: Any) -> _Case:
    """Without a controller of its own or for all, an option runs as its scenario does today."""
    with _naming(option):
        base = _base(option, today)
        controller = as_controller(option.controller or controller or todays_practice(base))
        if option.lane is not None:
            if option.priority:
                raise InputError("it has both a lane and priority, which could fall on one street; give one of them")
            option = option.replace(priority=lanes.placed(base, controller, option.lane, **days))
        changed = edited(base, option)
        controller._check_fits(changed)
    return _Case(option, base, changed, controller)


def applied(option: Option, scenario: Scenario | str | Path) -> Scenario:
    return _case(option, as_scenario(scenario), None, seed=0).scenario


def _paired_keys(builder: Builder, today: Builder) -> list[list[int]]:
    """Each trip gets the draws of the nearest of today's on its line, so that the days stay alike."""
    old = {line.line: each for line, *each in zip(today.scenario.lines, today.starts, today.trip_keys(), strict=True)}
    keys = builder.trip_keys()
    for line, starts, own in zip(builder.scenario.lines, builder.starts, keys, strict=True):
        if line.line in old:
            old_starts, old_keys = old[line.line]
            own[:] = [key_of(line.line, "added", number) for number in range(len(own))]
            for new, nearest in zip(*linear_sum_assignment(np.subtract.outer(starts, old_starts) ** 2), strict=True):
                own[new] = old_keys[nearest]
    return keys


def _same_passengers(changed: Scenario, today: Builder) -> dict[int, Spans]:
    """Today's passengers, so that no option gains by who falls in the window or in a branch's hours of service."""
    old = {line.line: (line, spans) for line, spans in zip(today.scenario.lines, today.curves.spans, strict=True)}
    found = {}
    for number, line in enumerate(changed.lines):
        before, spans = old.get(line.line, (line, None))
        remaining = iter(enumerate(before.stops))
        places = [next((i for i, each in remaining if each.stop == stop.stop), None) for stop in line.stops]
        if spans is not None and None not in places:
            found[number] = Spans(*(None if times is None else times[:, np.array(places)] for times in spans))
            # Where the same last trip only comes sooner, its passengers do too.
            if [trip.departure for trip in line.trips] == [trip.departure for trip in before.trips]:
                found[number] = found[number]._replace(coming=None)
    return found


def _choices(scenario: Scenario, options: Any, costs: Mapping[str, float] | None, lane_km: float | None) -> Choices:
    if isinstance(options, str | Path):
        choices = read_options(Path(options))
    else:
        choices = Choices(proposed(scenario) if options is None else tuple(options))
    if lane_km is not None:
        lane = Option(name=f"{lane_km:g} km of bus lane", lane=Lane(km=lane_km))
        choices = choices._replace(options=(*choices.options, lane))
    return Choices(checked_options(choices.options), choices.costs if costs is None else Costs(**costs))


def appraise(
    scenario: Scenario | str | Path,
    options: Iterable[Option] | str | Path | None = None,
    *,
    controller: Controller | str | Path | None = None,
    costs: Mapping[str, float] | None = None,
    lane_km: float | None = None,
    replications: int = 64,
    seed: int = 0,
    progress: Callable[[str, int], None] | None = None,
    device: Device = "auto",
) -> Appraisal:
    """Rank some options by what passengers gain and what the agency pays. Without any, a set is proposed.

    `options` may be a file. `controller` runs today's service and every option that names none; by default it is
    `timetable` if there are timepoints. `costs` has the prices `paid_hour` and `passenger_hour`. `lane_km` adds an
    option with so much bus lane, wherever it saves most. The rest are as for `compare`.
    """
    check_device(device)
    check_count("replications", replications, 2, MAX_REPLICATIONS)
    check_count("seed", seed, 0, MAX_SEED)
    today = as_scenario(scenario)
    choices, usual = _choices(today, options, costs, lane_km), None if controller is None else as_controller(controller)
    # Lanes come last, so that a mistake in another option is found before any day is run.
    every = (Option(name=TODAY), *choices.options)
    in_turn = sorted(every, key=lambda option: option.lane is not None)
    cases = {option.name: _case(option, today, usual, seed=seed, device=device) for option in in_turn}

    first, settings, batches = Builder(today), {}, {}
    needs: dict[Scenario, Need] = {}
    warn_of_lines_without_trips(today, first.starts)
    for option in every:
        _, _, changed, own = cases[option.name]
        with _naming(option):
            if changed not in settings:
                builder = first if changed is today else Builder(changed, spans=_same_passengers(changed, first))
                settings[changed] = Setting.built_by(builder, trip_keys=_paired_keys(builder, first))
            batches[option.name] = Batch(settings[changed], own, replications=replications, seed=seed, device=device)
            needs[changed] = needs.get(changed) or need(changed)

    outcomes, todays_warnings = {}, False
    for name, batch in batches.items():
        option, base, changed, own = cases[name]
        collected = Collected(changed, settings[changed], replications)
        with _naming(option), warnings.catch_warnings(record=True) as heard:
            for days in batch.run(collected.stats):
                collected.add(days)
                if progress:
                    progress(name, collected.days)
        # What is said of today's service would be said of nearly every option too, with another figure.
        for warning in heard if name == TODAY or not todays_warnings else ():
            warnings.warn(f"option {name!r}: {warning.message}", stacklevel=2)
        todays_warnings = todays_warnings or (name == TODAY and bool(heard))
        days_run = comparison(changed, seed, {name: collected}, {name: own}, random=True)
        outcomes[name] = Outcome(option=option, base=base, days=days_run, need=needs[changed])
    return Appraisal(outcomes=outcomes, choices=choices, was_proposed=options is None)
