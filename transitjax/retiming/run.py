"""A better timetable, by gradient through the simulator, checked on days that the search never saw."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from transitjax.control.controller import Controller
from transitjax.control.stored import as_controller
from transitjax.errors import check_count
from transitjax.execution.batch import MAX_REPLICATIONS, MAX_SEED
from transitjax.execution.devices import Device, check_device
from transitjax.ingest.gtfs.feed import some
from transitjax.retiming.blocks import Blocks, asked_layovers
from transitjax.retiming.feed import PublishedFeed
from transitjax.retiming.moved_days import keys_as_before
from transitjax.retiming.planner import Plan, Planner
from transitjax.retiming.result import Retiming
from transitjax.retiming.rules import Rules
from transitjax.retiming.search import ON_TIME, SCORE, Effort
from transitjax.retiming.times import Times
from transitjax.scenario.arrays.build import Builder
from transitjax.scenario.arrays.trips import Window
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import as_scenario
from transitjax.simulator.setting import Setting
from transitjax.study.compare.comparison import Comparison
from transitjax.study.compare.measures import daily_figures
from transitjax.study.compare.run import run_on
from transitjax.study.statistics import clearly_lower, estimate
from transitjax.study.windows import OtherWindow

MAX_STEPS = 10_000
# Timetables are compared on about this many simulated visits, within these numbers of days.
_VISITS_TO_CHOOSE, _DAYS_TO_CHOOSE = 2_000_000, (16, 128)
# Points of on-time share that are added to the aim, in turn, if the final check falls short.
_SPARES = (0.5, 1.5, 3)


def effort_for(scenario: Scenario, *, seed: int, steps: int, days: int, device: Device = "auto") -> Effort:
    to_choose = int(np.clip(_VISITS_TO_CHOOSE // Builder(scenario).most_decisions, *_DAYS_TO_CHOOSE))
    return Effort(seed=seed, device=device, steps=steps, days_a_step=days, days_to_choose=to_choose)


def retime(
    scenario: Scenario | str | Path,
    controller: Controller | str | Path = "timetable",
    *,
    seed: int = 0,
    max_move_s: float | None = None,
    fixed: Iterable[str] = (),
    whole_minutes: bool = False,
    steps: int = 40,
    replications: int = 16,
    check_replications: int = 128,
    progress: Callable[[str, int, int], None] | None = None,
    device: Device = "auto",
    on_time: float | None = None,
    layover_s: float | None = None,
    layover_pct: float | None = None,
    more_buses: bool = False,
    keep_gaps: bool = False,
    keep_round_minutes: bool = False,
    lock_ends: bool = False,
    gtfs: str | Path | None = None,
) -> Retiming:
    """Find the published times with the lowest score under this controller, within a scheduler's rules.

    No time moves by more than `max_move_s`; by default no start moves by over half its line's headway. `fixed` names
    lines or routes whose times stay. `on_time` is the least share on time at timepoints, in per cent. A published
    layover is at least `layover_s`, and `layover_pct` of the trip before it. With `more_buses`, blocks are rebuilt on
    as few buses as will do. With `keep_gaps` all of a line's starts move together, with `keep_round_minutes` they move
    by fives of minutes, and with `lock_ends` its first and last stay. If the rules cannot be met, the error says what
    would meet them. Given the scenario's `gtfs` feed, the result saves a copy of it with the new times.

    `progress` is called with a label, the work done and its total. `device` is as for `compare`.
    """
    scenario, controller, report = as_scenario(scenario), as_controller(controller), progress or (lambda *_: None)
    check_device(device)
    check_count("steps", steps, 1, MAX_STEPS)
    check_count("replications", replications, 1, MAX_REPLICATIONS // 100)
    check_count("check_replications", check_replications, 2, MAX_REPLICATIONS)
    check_count("seed", seed, 0, MAX_SEED)
    rules = Rules(
        fixed=frozenset([fixed] if isinstance(fixed, str) else fixed),
        max_move_s=max_move_s,
        whole_minutes=whole_minutes,
        keep_gaps=keep_gaps,
        keep_round_minutes=keep_round_minutes,
        lock_ends=lock_ends,
        on_time=on_time,
        layover_s=layover_s,
        layover_pct=layover_pct,
        more_buses=more_buses,
    )
    rules.check(scenario)
    if scenario.incidents:
        warnings.warn(
            "a timetable is for ordinary days, so the incidents are left out of the search, its figures and the new "
            "scenario; add them there by their trips' new times",
            stacklevel=2,
        )
        scenario = scenario.replace(incidents=())
    controller._check_fits(scenario)
    feed = None if gtfs is None else PublishedFeed(Path(gtfs), scenario, rules)
    report("steps", 0, steps)
    effort = effort_for(scenario, seed=seed, steps=steps, days=replications, device=device)
    planner = Planner(scenario, controller, rules, effort, feed)
    plan = planner.best(lambda done: report("steps", done, steps))

    def setting_of(timetable: Scenario, window: Window | None = None) -> Setting:
        builder = Builder(timetable, window=window)
        return Setting.built_by(builder, trip_keys=keys_as_before(builder, scenario))

    def checked(name: str, timetable: Scenario) -> Comparison:
        return run_on(
            setting_of(timetable),
            timetable,
            {name: controller},
            replications=check_replications,
            seed=seed,
            trajectories=1,
            device=device,
            progress=lambda name, done: report(name, done, check_replications),
        )

    before, (plan, after) = checked("before", scenario), _confirmed(planner, plan, lambda each: checked("after", each))
    late = [f"{on_time:g}% on time at timepoints"] if on_time and _on_time(before) < on_time else []
    result = Retiming(before, after, rules, (*late, *planner.broken_today()), planner.trade_off(plan.search))
    if clearly_lower(result.change_pct):
        window, days = (
            Window.of(scenario).widened(),
            {"replications": check_replications, "seed": seed, "device": device},
        )
        old, new = (
            daily_figures(setting_of(each.scenario, window), controller, **days)[SCORE] for each in (before, after)
        )
        result = dataclasses.replace(
            result, wider=OtherWindow.of(scenario, window, changes=new - old, before=old, after=new)
        )
    _warn_of_what_stays(result.scenario, rules)
    if feed is not None:
        result = dataclasses.replace(
            result, edits=(edits := feed.edits(result.scenario, plan.draft.blocks.rebuilt & result.taken))
        )
        feed.tell_of_reach(edits)
    return result


def _on_time(days: Comparison) -> float:
    return estimate(days.replications[ON_TIME].to_numpy()).mean or 0


def _confirmed(planner: Planner, plan: Plan, check: Callable[[Scenario], Comparison]) -> tuple[Plan, Comparison]:
    """With more slack, if the final days show the timetable to be less punctual than was asked."""
    after, spares = check(plan.scenario), iter(_SPARES)
    while _on_time(after) < (planner.rules.on_time or 0):
        draft = (spare := next(spares, None)) and plan.search.just_on_time(plan.draft, spare)
        if not draft:
            raise planner.refusal(_on_time(after))
        plan = plan._replace(draft=draft)
        after = check(plan.scenario)
    return plan, after


def _warn_of_what_stays(scenario: Scenario, rules: Rules) -> None:
    """Whatever a rule does not reach, or has given way on."""
    times, free = Times.of(scenario), rules.free_lines(scenario)
    blocks, line = Blocks.of(scenario, times), times.trips(scenario).line
    layovers, least = blocks.layovers(times), np.array([each.min_layover_s for each in scenario.lines])

    def tell(lines: Iterable[int], text: str) -> None:
        if names := [scenario.lines[i].line for i in dict.fromkeys(lines)]:
            warnings.warn(text.format(some(names)), stacklevel=1)

    short = layovers < least[line[blocks.following]] - 1e-6
    tell(line[short], f"{short.sum()} layovers after lines {{}} stay under min_layover_s, as today; give --layover-s")
    if rules.has_layover:
        tell(
            line[layovers < asked_layovers(rules, times) - 1e-6], "lines {} are fixed, and keep their shorter layovers"
        )
        unblocked = (
            i for i, each in enumerate(scenario.lines) if free[i] and not any(trip.block for trip in each.trips)
        )
        tell(
            unblocked, "lines {} have no blocks, and so no layovers to keep; --more-buses makes blocks of listed trips"
        )
    if rules.whole_minutes:
        uneven = (
            i
            for i, each in enumerate(scenario.lines)
            if free[i] and (np.any(times.starts[i] % 60) or (not each.trips and each.headway_s % 60))
        )
        tell(uneven, "some starts of lines {} stay off whole minutes, because their gaps or their ends are kept")
