"""Closed-loop gradients beside central differences on the same days.

    python -m benchmarks.gradients [SCENARIO] [-c SPEC] [--replications N] [--only PARAMETER]...

Exits with 1 if one is off by more than 15% plus sampling error.
"""

import argparse
import sys
import time
from collections.abc import Callable, Collection

import numpy as np
import polars as pl

import transitjax as tj
from benchmarks.networks import replicated
from transitjax.control.parameters import parameters, with_parameters
from transitjax.execution.batch import RunStats, run_batch
from transitjax.execution.gradient import Levers, score_gradients
from transitjax.files.markdown import print_table
from transitjax.scenario.arrays.network import Components
from transitjax.simulator.setting import Setting
from transitjax.study.statistics import estimate


def check(
    scenario: tj.Scenario,
    controller: tj.Controller,
    replications: int,
    only: Collection[str] | None = None,
    step: float = 0.1,
    **options: int,
) -> pl.DataFrame:
    """A row for each parameter. `step` is a share of its scale, each way. `options` go to `compare`."""
    if isinstance(controller, tj.MPC):
        controller = controller.with_weights(Components(**dict(scenario.weights)))
    found = {name: each for name, each in parameters(controller).items() if only is None or name in only}
    levers = Levers({name: each.value for name, each in found.items()}, {})
    exact = score_gradients(Setting.of(scenario), controller, levers, seed=0, first=0, replications=replications)[1]
    rows = []
    for name in found:
        value, low, high, _ = found[name]
        ends = np.clip(value + step * found[name].scale * np.array([-1, 1]), low, high)
        pair = {str(end): with_parameters(controller, {name: end}) for end in ends}
        scores = tj.compare(scenario, pair, replications=replications, **options).replications["weighted_s"].to_numpy()
        differences = np.diff(scores.reshape(2, -1), axis=0)[0] / (ends[1] - ends[0])
        gradient, difference = estimate(exact.controller[name]), estimate(differences)
        error = estimate(exact.controller[name] - differences)
        rows.append((name, *gradient, *difference, abs(error.mean) <= 0.15 * abs(difference.mean) + error.ci95))
    columns = ["parameter", "gradient", "gradient_ci95", "difference", "difference_ci95", "agrees"]
    return pl.DataFrame(rows, columns, orient="row")


def cost(scenario: tj.Scenario, controller: tj.Controller, days: int = 16) -> pl.DataFrame:
    """CPU time of a day's gradient by all parameters, and of the day alone. Medians of three turns, compiling apart."""
    setting = Setting.of(scenario)
    levers = Levers({name: each.value for name, each in parameters(controller).items()}, {})

    def timed(work: Callable[[], object]) -> float:
        began = time.process_time()
        work()
        return (time.process_time() - began) / days

    def turn() -> dict[str, float]:
        forward = timed(lambda: list(run_batch(setting, controller, RunStats(), replications=days, seed=0)))
        both = timed(lambda: score_gradients(setting, controller, levers, seed=0, first=0, replications=days))
        return {"forward_cpu_s": forward, "gradient_cpu_s": both, "ratio": both / forward}

    return pl.DataFrame([turn() for _ in range(5)][2:]).median().with_columns(events=setting.steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario", nargs="?", default="crowded")
    parser.add_argument("--controller", "-c", default="mpc-terminal")
    parser.add_argument("--replications", type=int, default=64)
    parser.add_argument("--only", action="append")
    parser.add_argument("--step", type=float, default=0.1, help="of the differences, in a parameter's scale")
    parser.add_argument("--demand", type=float, default=1, help="multiplies it, to fill buses")
    parser.add_argument("--cost", type=int, metavar="COPIES", help="time a gradient on this many copies instead")
    options = parser.parse_args()
    tj.configure(cores=1 if options.cost else None)
    scenario = tj.load_scenario(options.scenario).scaled(demand=options.demand)
    if options.cost:
        larger = replicated(scenario, options.cost)
        print_table(f"{options.controller} on {larger.name}", cost(larger, tj.load_controller(options.controller)))
        return
    table = check(scenario, tj.load_controller(options.controller), options.replications, options.only, options.step)
    print_table(f"{options.controller} on {scenario.name}: weighted seconds per unit", table)
    sys.exit(not table["agrees"].all())


if __name__ == "__main__":
    main()
