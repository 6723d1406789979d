"""The few stops on each line at which holding pays most: ranked by gradient, and confirmed by simulation."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import numpy as np

from transitjax.control.controller import Controller
from transitjax.control.rules.laws import Linear, Rule
from transitjax.control.stored import as_controller
from transitjax.errors import check_count
from transitjax.execution.batch import MAX_REPLICATIONS, MAX_SEED
from transitjax.execution.gradient import Levers, score_gradients
from transitjax.scenario.schema.checks import MAX_STOPS
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import ControlLimits
from transitjax.scenario.storage.folder import as_scenario
from transitjax.simulator.setting import Setting
from transitjax.study.compare.comparison import Comparison
from transitjax.study.compare.run import compare
from transitjax.study.holding.plan import CHOSEN, EVEN, EVERYWHERE, GIVEN, NO_STOPS, TODAY, HoldingPlan
from transitjax.study.kinds import todays_practice

Layout = tuple[tuple[int, ...], ...]
"""By line, the numbers of its control stops, in order."""

# A closed stop keeps this share of its hold bound, so that its gradient is the worth of its first seconds of holding.
_AJAR = 0.02
_MOST_ROUNDS = 5


def with_layout(scenario: Scenario, layout: Layout) -> Scenario:
    lines = [
        line.replace(stops=[stop.model_copy(update={"control": k in own}) for k, stop in enumerate(line.stops)])
        for line, own in zip(scenario.lines, map(set, layout), strict=True)
    ]
    return scenario.model_copy(update={"lines": tuple(lines)})


def given_layout(scenario: Scenario) -> Layout:
    return tuple(tuple(k for k, stop in enumerate(line.stops[:-1]) if stop.control) for line in scenario.lines)


def candidates(scenario: Scenario) -> Layout:
    """Every stop with a link after it, except one that is closed to holds and that nobody uses."""
    used = {(flow.line, stop) for flow in scenario.demand for stop in (flow.origin, flow.destination)}
    used |= {
        (flow.to_line or "", stop or 0) for flow in scenario.demand for stop in (flow.to_origin, flow.to_destination)
    }
    return tuple(
        tuple(k for k, stop in enumerate(line.stops[:-1]) if stop.control or (line.line, k + 1) in used)
        for line in scenario.lines
    )


def evenly_spaced(among: Layout, per_line: int) -> Layout:
    """From the first, since a layout without the terminal would be too easy to beat."""
    return tuple(tuple(sorted({own[len(own) * k // per_line] for k in range(per_line) if own})) for own in among)


def _widened(layout: Layout, among: Layout, slopes: np.ndarray, size: int) -> Layout:
    """Each line's stops, made up to `size` by the others with the steepest gain."""
    return tuple(
        tuple(sorted([*own, *sorted(set(allowed) - set(own), key=lambda k: (slope[k], k))[: size - len(own)]]))
        for own, allowed, slope in zip(layout, among, slopes, strict=False)
    )


def ranked(
    scenario: Scenario, rule: Rule, among: Layout, per_line: int, seed: int, days: int, progress: Callable[..., None]
) -> list[Layout]:
    """Layouts to try. Stops are opened in rounds, since each takes from the gain of its neighbours.

    The gradient is by each stop's hold bound. After every round, one layout is completed from the ranking as it stands.
    """
    # A shortest hold would keep a stop that is ajar from holding at all.
    limits = {"min_hold_s": 0, "max_hold_share": scenario.control.max_hold_share or ControlLimits().max_hold_share}
    setting = Setting.of(with_layout(scenario, among).replace(control=scenario.control.replace(**limits)))
    rule, rounds, found = eqx.tree_at(lambda each: each.capped, rule, True), min(per_line, _MOST_ROUNDS), []
    layout: Layout = ((),) * len(among)
    for done in range(rounds):
        progress("ranking", done, rounds)
        bounds = np.full(setting.network.shape, _AJAR)
        for row, own in zip(bounds, layout, strict=False):
            row[list(own)] = 1
        first, levers = MAX_REPLICATIONS + done * days, Levers({}, {"max_hold": bounds})
        _, gradients, setting = score_gradients(setting, rule, levers, seed=seed, first=first, replications=days)
        slopes = np.nan_to_num(gradients.stops["max_hold"]).mean(axis=0)
        found.append(_widened(layout, among, slopes, per_line))
        layout = _widened(layout, among, slopes, per_line * (done + 1) // rounds)
    progress("ranking", rounds, rounds)
    return found


def where_to_hold(
    scenario: Scenario | str | Path,
    controller: Controller | str | Path = "linear",
    *,
    per_line: int = 5,
    open_only: bool = False,
    seed: int = 0,
    replications: int = 64,
    check_replications: int = 128,
    progress: Callable[[str, int, int], None] | None = None,
) -> HoldingPlan:
    """Choose up to `per_line` control stops on each line, for this controller.

    With `open_only`, the choice is among the stops at which the scenario allows holds. A rule is ranked by its own
    gradient, and any other controller by that of `linear`. `progress` is as for `retime`.
    """
    scenario, controller, report = as_scenario(scenario), as_controller(controller), progress or (lambda *_: None)
    check_count("per_line", per_line, 1, MAX_STOPS)
    check_count("replications", replications, 1, MAX_REPLICATIONS // 100)
    check_count("check_replications", check_replications, 2, MAX_REPLICATIONS)
    check_count("seed", seed, 0, MAX_SEED)
    controller._check_fits(scenario)
    given = given_layout(scenario)
    among = given if open_only else candidates(scenario)
    if closed := sum(map(len, among)) - sum(map(len, given)):
        warnings.warn(
            f"stops with control = 0 are candidates too ({closed:,}); --open-only keeps them closed", stacklevel=2
        )

    def run(label: str, layout: Layout, seed: int = seed, by: Controller | str = controller) -> Comparison:
        with warnings.catch_warnings():
            if label != CHOSEN:
                warnings.simplefilter("ignore", UserWarning)
            return compare(
                with_layout(scenario, layout),
                {label: by},
                replications=check_replications,
                seed=seed,
                progress=lambda name, done: report(name, done, check_replications),
            )

    even, rule = evenly_spaced(among, per_line), controller if isinstance(controller, Rule) else Linear()
    tried = list(dict.fromkeys([*ranked(scenario, rule, among, per_line, seed, replications, report), even]))
    other_seed = (seed + 1) % (MAX_SEED + 1)
    scores = [run(f"layout {i}", each, other_seed).daily(f"layout {i}") for i, each in enumerate(tried, 1)]
    chosen = tried[int(np.argmin(np.nansum(scores, axis=1)))]
    layouts = {NO_STOPS: ((),) * len(among), GIVEN: given, EVEN: even, CHOSEN: chosen, EVERYWHERE: among}
    checked = {TODAY: run(TODAY, given, by=todays_practice(scenario))}
    checked |= {label: run(label, each) for label, each in layouts.items() if label != GIVEN or closed}
    said = f"control: holds at up to {per_line} chosen stop{'s' * (per_line > 1)} a line"
    assumptions = [re.sub("^control: holds at [^,]+", said, text) for text in scenario.assumptions]
    return HoldingPlan(with_layout(scenario, chosen).replace(assumptions=assumptions), checked)
