"""Gradients, differences and CMA-ES, from poor weights and in the same CPU time, compiling included.

    python -m benchmarks.tuning [SCENARIO]... [-c SPEC] [--figure docs/figures/tuning-race.png]
    python -m benchmarks.tuning SCENARIO -c SPEC --cost

Gradients take their default 30 steps, which sets the time. Each method has a process and a cold cache of its own.
`--cost` instead times the whole `tune` command, from a cold cache.
"""

import argparse
import json
import multiprocessing
import os
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl
from matplotlib.figure import Figure

import transitjax as tj
from benchmarks.commands import command
from transitjax.control.parameters import parameters, with_parameters
from transitjax.execution.batch import MAX_REPLICATIONS
from transitjax.files.markdown import print_table
from transitjax.report.style import colour, styled
from transitjax.scenario.arrays.network import Components
from transitjax.simulator.setting import Setting
from transitjax.study.compare.measures import daily_figures
from transitjax.study.statistics import change_pct
from transitjax.study.tune.descent import Descent
from transitjax.study.tune.objective import Priced
from transitjax.study.tune.slopes import Slopes

POOR = "mpc-terminal:waiting=1,holding=3,regularity=0.4,onward_transfers=0.4,haste=0.2"
METHODS = ("gradients", "differences", "CMA-ES")
STEPS, RUNS, LEARNING_RATE = 30, 16, 0.2
TUNING_SEED, SCORING_SEED, SCORING_DAYS, POINTS = 1, 2, 32, 5

Trail = list[tuple[float, dict[str, np.ndarray]]]
"""The CPU seconds at which a method had each set of numbers."""


def start_of(scenario: tj.Scenario, spec: str) -> tj.Controller:
    controller = tj.load_controller(spec)
    return (
        controller.with_weights(Components(**dict(scenario.weights))) if isinstance(controller, tj.MPC) else controller
    )


def descend(setting: Setting, controller: tj.Controller, method: str, budget: float | None) -> Trail:
    start, find = parameters(controller), getattr(Slopes(setting, controller, Priced()), method)

    def slopes(values: dict[str, np.ndarray], step: int) -> tuple:
        at = {name: each._replace(value=values[name]) for name, each in start.items()}
        return find(at, runs=RUNS, seed=TUNING_SEED, first=MAX_REPLICATIONS + step * RUNS, device="cpu")

    steps, trail = STEPS, []
    if budget is not None:
        # Steps shrink towards the last, so their number is settled first: one step compiles, and two are timed.
        marks = [(slopes({name: each.value for name, each in start.items()}, 0), time.process_time())[1] for _ in "123"]
        steps = int((budget - marks[-1]) / ((marks[-1] - marks[0]) / 2))
    descent = Descent(start, steps, LEARNING_RATE)
    for step in range(steps):
        descent.step(*slopes(descent.values, step))
        trail.append((time.process_time(), descent.values))
    return trail


def evolve(setting: Setting, controller: tj.Controller, budget: float) -> Trail:
    """The members of a generation run side by side on the same days, and each generation has new ones."""
    import cma

    start, trail = parameters(controller), []
    value, low, high, scale = np.array([tuple(each) for each in start.values()], float).T
    search = cma.CMAEvolutionStrategy(np.zeros(len(start)), 0.3, {"seed": TUNING_SEED, "verbose": -9, "popsize": RUNS})

    def numbers(x: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(start, np.clip(value + scale * x, low, high).T, strict=True))

    while time.process_time() < budget:
        members, days = search.ask(), 2
        variants = {name: np.tile(values, (days, 1)) for name, values in numbers(np.array(members)).items()}
        first = MAX_REPLICATIONS + search.countiter * days
        found = daily_figures(setting, controller, replications=days, seed=TUNING_SEED, first=first, variants=variants)
        search.tell(members, found["weighted_s"].reshape(days, -1).mean(axis=0).tolist())
        trail.append((time.process_time(), numbers(search.result.xfavorite)))
    return trail


def from_cold(name: str, spec: str, method: str, budget: float | None) -> Trail:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        os.environ["TRANSITJAX_CACHE"] = folder
        tj.configure()
        scenario = tj.load_scenario(name)
        setting, controller = Setting.of(scenario), start_of(scenario, spec)
        return (
            evolve(setting, controller, budget) if method == "CMA-ES" else descend(setting, controller, method, budget)
        )


def race(name: str, spec: str) -> pl.DataFrame:
    """Some points of each method's trail, scored against the start on days of their own."""
    scenario, trails, budget, rows = tj.load_scenario(name), {}, None, []
    for method in METHODS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            trails[method] = pool.submit(from_cold, name, spec, method, budget).result()
        budget = budget or trails[method][-1][0]
    setting, start = Setting.of(scenario), start_of(scenario, spec)

    def scores(controller: tj.Controller) -> np.ndarray:
        return daily_figures(setting, controller, replications=SCORING_DAYS, seed=SCORING_SEED)["weighted_s"]

    base = scores(start)
    for method, trail in trails.items():
        for place in np.unique(np.round((len(trail) - 1) * np.linspace(0, 1, POINTS) ** 2).astype(int)):
            seconds, values = trail[place]
            rows.append((name, method, place + 1, seconds, *change_pct(scores(with_parameters(start, values)), base)))
    return pl.DataFrame(rows, ["network", "method", "steps", "cpu_s", "change_pct", "ci95"], orient="row")


def cost(name: str, spec: str) -> pl.DataFrame:
    scenario = os.path.abspath(name) if os.path.isdir(name) else name
    ran = command("tune", scenario, "-c", spec, "--out", "tuned.toml", "--json")
    found = json.loads(ran.output)
    result = {"steps": found["steps"], "score": found["after"]["mean"], "change_pct": found["change_pct"]["mean"]}
    return pl.DataFrame([result | {"wall_s": ran.wall_s, "cpu_s": ran.cpu_s, "peak_gb": ran.peak_gb}])


def draw(table: pl.DataFrame, path: Path) -> None:
    networks = table.partition_by("network", maintain_order=True)
    with styled():
        figure = Figure((4 * len(networks), 3), layout="constrained")
        for axes, rows in zip(figure.subplots(1, len(networks), squeeze=False)[0], networks, strict=True):
            for i, method in enumerate(METHODS):
                seconds, change, ci95 = rows.filter(method=method).select("cpu_s", "change_pct", "ci95")
                axes.errorbar(seconds, change, ci95, color=colour(i + 1), marker="o", markersize=3, label=method)
            axes.set(title=rows["network"][0], xlabel="CPU seconds, compiling included", xlim=0)
        figure.axes[0].set_ylabel("Score against the poor start (%)")
        figure.axes[0].legend()
        figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario", nargs="*", default=["metronit", "pulse"])
    parser.add_argument("--controller", "-c", default=POOR)
    parser.add_argument("--figure", type=Path)
    parser.add_argument("--cost", action="store_true")
    options = parser.parse_args()
    tj.configure()
    tables = []
    for name in options.scenario:
        tables.append((cost if options.cost else race)(name, options.controller))
        print_table(f"{options.controller} on {name}", tables[-1])
    if options.figure and not options.cost:
        draw(pl.concat(tables), options.figure)


if __name__ == "__main__":
    main()
