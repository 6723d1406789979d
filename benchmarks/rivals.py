"""Every rule at its best on a scenario: with the optimiser's levers, its switches tried, and its numbers searched."""

import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np

import transitjax as tj
from benchmarks.one_of import OneOf
from transitjax.control.parameters import parameters, with_parameters
from transitjax.simulator.setting import Setting
from transitjax.study.compare.measures import daily_figures

TUNING_SEED, DAYS = 1, 16
LEVERS = "capped=true,fastest=true,early=true"
_NOTHING_ELSE = "slack_s=0,constant_s=0,load_s=0,progress_s=0,ahead=0,behind=0"
# At top speed a bus gains on the schedule, so the published slacks are far too long.
STARTS = {
    "schedule": [f"slack_s={slack}" for slack in (0, -3, -7)],
    "even-headway": [f"alpha={alpha}" for alpha in (0.7, 0.95)],
    "forward-headway": [f"alpha={a},slack_s={slack}" for a, slack in ((0.4, -20), (0.15, -5))],
    "simple-control": [f"f0=0.5,slack_s={slack}" for slack in (0, -3, -7)],
    "predictive": [f"gain={gain},slack_s={slack}" for gain, slack in ((1, -40), (0.3, -20))],
    "self-equalising": ["alpha=0.1,slack_s=-30", "everywhere=true,alpha=0,separation=0.75"],
    "linear": ["", "by_departure=true", f"by_departure=true,lateness=1,{_NOTHING_ELSE}"],
}
# The first step of the search, where a parameter's own size would be a poor guide.
_STEPS = {"slack_s": 3, "constant_s": 10, "load_s": 25, "progress_s": 15, "cushion_s": 60}
_GAIN_STEP = 0.12

Score = Callable[[tj.Controller, int], float]


def day_scores(setting: Setting, controller: tj.Controller, first: int, days: int) -> np.ndarray:
    """Weighted seconds per passenger on some of the tuning days."""
    return daily_figures(setting, controller, replications=days, seed=TUNING_SEED, first=first)["weighted_s"]


def scorer(scenario: tj.Scenario) -> Score:
    """The mean on the nth set of tuning days."""
    setting = Setting.of(scenario)
    days = DAYS if setting.most_events < 4000 else DAYS // 2
    return lambda controller, nth: float(day_scores(setting, controller, nth * days, days).mean())


def searched(
    start: tj.Controller, steps: dict[str, float], score: Score, go_on: Callable[[int], bool]
) -> tj.Controller:
    """By CMA-ES. The members of a generation share their days, and each generation has new ones."""
    import cma

    found = parameters(start)
    value, low, high = np.array([found[name][:3] for name in steps]).T
    step = np.array(list(steps.values()))
    # The package needs two dimensions.
    search = cma.CMAEvolutionStrategy(np.zeros(max(len(steps), 2)), 1, {"seed": TUNING_SEED, "verbose": -9})

    def controller(x: np.ndarray) -> tj.Controller:
        return with_parameters(start, dict(zip(steps, np.clip(value + step * x[: len(step)], low, high), strict=True)))

    while go_on(search.countiter):
        members = search.ask()
        search.tell(members, [score(controller(x), search.countiter + 1) for x in members])
    return controller(search.result.xfavorite)


def tuned_rule(scenario: tj.Scenario, name: str, score: Score) -> tj.Controller:
    kind, shares = type(tj.load_controller(name)), scenario.passengers.choice == "first-bus"
    switches = {
        "slow": scenario.control.slower_kmh > 0,
        "timepoints": any(stop.timepoint for line in scenario.lines for stop in line.stops),
        "all_lines": shares and hasattr(kind, "all_lines"),
    }
    tried = [[f"{key}=false", f"{key}=true"] for key, matters in switches.items() if matters]
    specs = [f"{name}:{','.join([LEVERS, *each])}" for each in itertools.product(STARTS[name], *tried)]

    def of_rule(rule: tj.Controller, nth: int) -> float:
        return score(rule if name == "linear" else OneOf(rule), nth)

    start = min(map(tj.load_controller, specs), key=lambda rule: of_rule(rule, 0))
    idle = {"shared_ahead", "shared_behind"} if not shares else set()
    idle |= set() if any(trip.block for line in scenario.lines for trip in line.trips) else {"layover", "cushion_s"}
    steps = {key: _STEPS.get(key, _GAIN_STEP) for key in parameters(start) if key not in idle}
    if name in ("forward-headway", "predictive", "self-equalising"):
        steps["slack_s"] = 15

    def better(*rules: tj.Controller) -> tj.Controller:
        return min(rules, key=lambda rule: sum(of_rule(rule, nth) for nth in range(1000, 1004)))

    best = better(
        start, searched(start, steps, of_rule, lambda generation: generation < (35 if name == "linear" else 6))
    )
    if name != "linear":
        return best
    # Its many numbers get a second, finer search, on twice the days.
    finer = {key: step / 4 for key, step in steps.items()}
    twice = lambda rule, nth: of_rule(rule, 100 + nth) + of_rule(rule, 200 + nth)  # noqa: E731
    return better(best, searched(best, finer, twice, lambda generation: generation < 25))


def tuned_rules(scenario: tj.Scenario, folder: Path, names: tuple[str, ...] = tuple(STARTS)) -> dict[str, OneOf]:
    """Kept in `folder`, and used again if they are there."""
    score = scorer(scenario)
    for name in names:
        if not (path := folder / f"{name}.toml").exists():
            tj.save_controller(tuned_rule(scenario, name, score), path)
    return {name: OneOf(tj.load_controller(folder / f"{name}.toml")) for name in names}
