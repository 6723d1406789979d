"""What is simulated, and the raw results that the tables and figures are drawn from."""

import dataclasses
import json
import multiprocessing
import operator
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from benchmarks.report import processor
from transitjax.execution.runtime import configure
from transitjax.files.output import new_file
from transitjax.files.settings import take_format
from transitjax.scenario.storage.folder import load_scenario
from transitjax.study.compare.comparison import installed_versions
from transitjax.study.compare.run import compare
from transitjax.study.sweep.variations import Variation

FORMAT = 1
SEED, CHOOSING_SEED = 0, 1000
LINE = "1-south"
"""The line of the paper's Fig. 5."""
OPTIMISERS = ("mpc", "mpc-terminal")
BEST_RULE = "best rule"
PAPERS_HORIZON = (3, 3)

# Most slacks are negative because a bus at top speed gains on a schedule of mean running times.
RULES = {
    "even-headway": ("alpha=0.8", "alpha=0.9", "alpha=1"),
    "schedule": ("slack_s=-5", "slack_s=-3.5", "slack_s=-2"),
    "simple-control": ("f0=0.2,slack_s=-6", "f0=0.2,slack_s=-4", "f0=0.2,slack_s=-2", "f0=0.6,slack_s=-3"),
    "forward-headway": (
        *("alpha=0.1,slack_s=-2", "alpha=0.2,slack_s=-5", "alpha=0.2,slack_s=-10"),
        *("alpha=0.3,slack_s=-15", "alpha=0.4,slack_s=-20"),
    ),
    "predictive": ("gain=0.15,slack_s=-8", "gain=0.2,slack_s=-12", "gain=0.3,slack_s=-20", "gain=0.5,slack_s=-35"),
}
SAME_LIMITS = "capped=true,fastest=true"

Point = tuple[str, float] | None
"""One field of `Variation` and its value, or the reconstruction as it is."""


class Plan(NamedTuple):
    hours: float
    replications: int
    rules: tuple[str, ...]
    horizons: tuple[tuple[int, int], ...]
    """Buses and stops, besides the paper's. Each compiles a program of its own."""
    points: tuple[tuple[str, float], ...]


FULL = Plan(
    hours=3,
    replications=16,
    rules=tuple(RULES),
    horizons=((3, 6), (5, 3), (3, 1), (1, 3)),
    points=(
        *(("demand", 0.25), ("demand", 1.4)),
        *(("spread", 0.25), ("spread", 2)),
        *(("compliance", 0.2), ("compliance", 0.6)),
        *(("believed_running_time", 0.75), ("believed_running_time", 1.25)),
        *(("believed_demand", 0.33), ("believed_demand", 3)),
    ),
)
QUICK = Plan(hours=0.5, replications=2, rules=("even-headway",), horizons=((1, 3),), points=FULL.points[::6])


class Run(NamedTuple):
    name: str
    spec: str
    point: Point
    days: pl.DataFrame
    headway_cv: list[float]
    stats: dict[str, float]


class Results(NamedTuple):
    plan: Plan
    machine: str
    runs: list[Run]

    def run(self, name: str, point: Point = None) -> Run:
        return next(run for run in self.runs if (run.name, run.point) == (name, point))


def horizon_name(buses: int, stops: int) -> str:
    return "mpc" if (buses, stops) == PAPERS_HORIZON else f"mpc:buses={buses},stops={stops}"


def _simulate(plan: Plan, spec: str, point: Point = None, seed: int = SEED) -> Run:
    scenario = load_scenario("metronit")
    changes: dict[str, Any] = dict([point] if point else [])
    world, beliefs = Variation(**changes).apply(scenario.replace(end=scenario.start + 3600 * plan.hours))
    result = compare(world, [spec], replications=plan.replications, seed=seed, beliefs=beliefs)
    stats = result.runs[spec]
    print(f"{spec} {changes or ''}: {stats.compile_s:.0f} s to compile, {stats.wall_s:.0f} s to run", file=sys.stderr)
    cv = result.stops.filter(line=LINE)["headway_cv"].to_list()
    return Run(spec, spec, point, result.replications.drop("controller"), cv, dataclasses.asdict(stats))


def _each(plan: Plan, cases: list[tuple[str, Point]]) -> list[Run]:
    return [_simulate(plan, spec, point) for spec, point in cases]


def _rules(plan: Plan) -> list[Run]:
    """Each rule's setting is chosen once, and the best rule afresh at each point, on days that are not scored."""
    scores: dict[tuple[str, Point], float] = {}

    def best(specs: list[str], point: Point) -> str:
        for spec in specs:
            if (spec, point) not in scores:
                scores[spec, point] = np.mean(_simulate(plan, spec, point, CHOOSING_SEED).days["weighted_s"].to_numpy())
        return min(specs, key=lambda spec: scores[spec, point])

    finalists = [best([f"{rule}:{setting},{SAME_LIMITS}" for setting in RULES[rule]], None) for rule in plan.rules]
    runs = _each(plan, [("fastest", None), ("even-headway", None)])
    for point in (None, *plan.points):
        chosen = _simulate(plan, best(["fastest", *finalists], point), point)
        runs += [_simulate(plan, "none", point), chosen._replace(name=BEST_RULE)]
    return runs


def simulate(plan: Plan, workers: int) -> Results:
    """One process to a core, because compiling takes much of the time and would leave the others idle."""
    mpc, terminal = ([(spec, point) for point in (None, *plan.points)] for spec in OPTIMISERS)
    # The runs of a job share their compiled program. The longest jobs start first.
    jobs: list[Callable[[], list[Run]]] = [
        partial(_each, plan, [*mpc, ("mpc-hold", None), ("mpc-speed", None)]),
        partial(_each, plan, terminal),
        partial(_rules, plan),
        *(partial(_each, plan, [(horizon_name(*size), None)]) for size in plan.horizons),
    ]
    fresh = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(workers, len(jobs)), fresh, initializer=partial(configure, cores=1)) as pool:
        runs = [run for done in pool.map(operator.call, jobs) for run in done]
    versions = ", ".join(f"{package} {number}" for package, number in installed_versions().items())
    return Results(plan, f"{processor()}; {versions}", runs)


def save(results: Results, path: Path) -> None:
    runs = [run._asdict() | {"days": run.days.to_dict(as_series=False)} for run in results.runs]
    stored = {"format": FORMAT, "plan": results.plan._asdict(), "machine": results.machine, "runs": runs}
    with new_file(path, overwrite=True) as draft:
        draft.write_text(json.dumps(stored), encoding="utf-8")


def load(path: Path) -> Results:
    def tuples(value: Any) -> Any:
        return tuple(map(tuples, value)) if isinstance(value, list) else value

    stored = json.loads(path.read_text(encoding="utf-8"))
    take_format(stored, path, FORMAT)
    runs = [Run(**run | {"point": tuples(run["point"]), "days": pl.DataFrame(run["days"])}) for run in stored["runs"]]
    return Results(Plan(**{key: tuples(value) for key, value in stored["plan"].items()}), stored["machine"], runs)
