"""Tuned `mpc-terminal` beside `mpc` and every rule, tuned too, under the same hold bound and speed range.

    python -m benchmarks.tuning [SCENARIO]... [--cma] [--start SPEC] [--steps N] [--replications N]

Tuning uses one seed and scoring another. The tuned files are kept in results/tuned, and are used again if
they are there. `--cma` also tunes the same parameters with CMA-ES, for the CPU time that gradients took.
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import polars as pl

import transitjax as tj
from benchmarks.one_of import OneOf
from transitjax.control.parameters import parameters, with_parameters
from transitjax.report.markdown import print_table
from transitjax.study.comparison import show
from transitjax.study.statistics import change_pct, ratio_estimate

TUNING_SEED, SCORING_SEED = 1, 2
DAYS, SCORING_DAYS = 64, 128
FOLDER = Path(__file__).parents[1] / "results" / "tuned"
# At top speed a bus gains on the schedule, so the usual slacks are far too long. Each rule starts from the
# best of a coarse grid, which holds its usual values too.
STARTS = {
    "schedule": [f"slack_s={slack}" for slack in (5, 0, -2, -3.5, -6, -10)],
    "even-headway": [f"alpha={alpha}" for alpha in (0.6, 0.8, 0.9, 1)],
    "forward-headway": [f"alpha={a},slack_s={slack}" for a, slack in ((0.4, 30), (0.4, 0), (0.4, -20), (0.15, -5))],
    "simple-control": [f"f0={f0},slack_s={slack}" for f0 in (0.2, 0.7) for slack in (10, 0, -3, -6)],
    "predictive": [f"gain={gain},slack_s={slack}" for gain, slack in ((1, 0), (1, -40), (0.3, -20), (0.2, -5))],
}


def _scores(scenario: tj.Scenario, controllers: list[tj.Controller], days: int, seed: int) -> list[float]:
    named = {str(i): controller for i, controller in enumerate(controllers)}
    summary = tj.compare(scenario, named, replications=days, seed=seed).summary()
    return [figures["weighted_s"].mean for figures in summary.values()]


def tuned_rule(scenario: tj.Scenario, name: str) -> tj.Controller:
    starts = [OneOf(f"{name}:{each},capped=true,fastest=true") for each in STARTS[name]]
    start = starts[np.argmin(_scores(scenario, starts, DAYS, TUNING_SEED))]
    result = tj.tune(scenario, start, seed=TUNING_SEED, steps=8, learning_rate=0.1, check_replications=DAYS)
    # Even a gain too small for `tune` to vouch for goes to the rule.
    return (result.tried if result.check.summary()["after"]["change_pct"].mean < 0 else start).rule


def tuned_by_cma(scenario: tj.Scenario, start: tj.Controller, cpu_s: float) -> tuple[tj.Controller, int]:
    """The search's mean when its time is up, and its generations. A generation's members share their days."""
    import cma

    found, began = parameters(start), time.process_time()
    value, scale, low, high = np.array([(each.value, each.scale, each.low, each.high) for each in found.values()]).T
    options = {"bounds": [(low - value) / scale, (high - value) / scale], "seed": TUNING_SEED, "verbose": -9}
    search = cma.CMAEvolutionStrategy(np.zeros(len(found)), 0.3, options)

    def controller(x: np.ndarray) -> tj.Controller:
        return with_parameters(start, dict(zip(found, np.clip(value + scale * x, low, high), strict=True)))

    while time.process_time() - began < cpu_s:
        members = search.ask()
        search.tell(members, _scores(scenario, list(map(controller, members)), DAYS, 1000 + search.countiter))
    return controller(search.result.xfavorite), search.countiter


def study(name: str, start: str, with_cma: bool, settings: dict[str, int]) -> None:
    scenario, folder = tj.load_scenario(name), FOLDER / Path(name).name
    controllers = {spec: OneOf(spec) for spec in ("none", "fastest")}
    if not (terminal := folder / f"{start.replace(':', '-')}.toml").exists() or with_cma:
        wall, cpu = time.perf_counter(), time.process_time()
        tuning = tj.tune(scenario, start, seed=TUNING_SEED, **settings)
        wall, cpu, peak = time.perf_counter() - wall, time.process_time() - cpu, resource.getrusage(0).ru_maxrss / 1e6
        print(f"\n{tuning}\nTook {wall:.0f} s, {cpu:.0f} CPU-s and {peak:.1f} GB, compiling and checking included")
        tuning.save(terminal, overwrite=True)
    for rule in STARTS:
        if not (path := folder / f"{rule}.toml").exists():
            tj.save_controller(tuned_rule(scenario, rule), path)
        controllers[f"{rule}, tuned"] = OneOf(tj.load_controller(path))
    controllers |= {"mpc": "mpc", start: start, "mpc-terminal, tuned": terminal}
    if with_cma:
        searched, generations = tuned_by_cma(scenario, tuning.start, cpu)
        controllers[f"mpc-terminal, CMA-ES ({generations} generations)"] = searched

    result = tj.compare(scenario, controllers, replications=SCORING_DAYS, seed=SCORING_SEED)
    days = {key: rows["weighted_s"].to_numpy() for (key,), rows in result.replications.group_by("controller")}
    rows = [
        (key, show(change_pct(days[key], days["none"]), 2), show(lead, 2))
        for key in controllers
        for lead in [ratio_estimate(100 * (days[key] - days["mpc-terminal, tuned"]), days["none"])]
    ]
    calm = tj.compare(scenario, {"fastest": controllers["fastest"]}, replications=DAYS, noise=False).replications
    rows.append(("fastest, without noise", f"{100 * (calm['weighted_s'][0] / days['none'].mean() - 1):.2f}", ""))
    print_table(name, pl.DataFrame(rows, ["controller", "change, %", "points behind tuned mpc-terminal"], orient="row"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenarios", nargs="*", default=["metronit", "pulse", "crowded", "long-quiet"])
    parser.add_argument("--cma", action="store_true")
    parser.add_argument("--start", default="mpc-terminal", help="such as mpc-terminal:regularity=0.2")
    parser.add_argument("--steps", type=int, help="of tuning mpc-terminal")
    parser.add_argument("--replications", type=int, default=16, help="in each of those steps")
    options = parser.parse_args()
    tj.configure()
    for name in options.scenarios:
        study(name, options.start, options.cma, {"steps": options.steps, "replications": options.replications})


if __name__ == "__main__":
    main()
