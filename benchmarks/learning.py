"""`policy`, trained from scratch, beside tuned `linear`, `mpc-terminal`, and PPO given the same CPU time.

    python -m benchmarks.learning SCENARIO [--only env] [--cores N]

Training uses one seed and scoring another. It also sets the speed of a batched `Env` beside that of `simulate`.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import polars as pl

import transitjax as tj
from benchmarks import ppo
from benchmarks.control import DAYS, SEED, TUNED, by_day
from benchmarks.rivals import TUNING_SEED, tuned_rules
from transitjax.files.markdown import print_table
from transitjax.study.statistics import ratio_estimate, show

BATCH = 32


def learners(name: str) -> None:
    scenario = tj.load_scenario(name)
    linear = tuned_rules(scenario, TUNED / Path(name).name, ("linear",))["linear"].rule
    wall, cpu = time.perf_counter(), time.process_time()
    tuning = tj.tune(scenario, "policy", seed=TUNING_SEED)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"policy: {len(tuning.scores)} steps in {wall:.0f} s and {cpu:.0f} CPU-s, compiling included", flush=True)
    agent, days = ppo.train(tj.Env(scenario), cpu, TUNING_SEED)
    controllers = {"none": "none", "linear, tuned": linear, "policy": tuning.controller, f"PPO, {days:,} days": agent}
    result = tj.compare(scenario, controllers | {"mpc-terminal": "mpc-terminal"}, replications=DAYS, seed=SEED)
    scores = by_day(result)
    rows = [
        {
            "controller": key,
            "change, %": show(figures["change_pct"], 2),
            "points ahead of linear": show(
                ratio_estimate(100 * (scores["linear, tuned"] - scores[key]), scores["none"]), 2
            ),
            "CPU microseconds a visit": 1e6 * result.runs[key].cpu_s / result.runs[key].visits,
        }
        for key, figures in result.summary().items()
    ]
    print_table(name, pl.DataFrame(rows))


def _cpu_s(day: Callable[[Any], Any]) -> Callable[[], float]:
    function, keys = jax.jit(jax.vmap(day)), jax.random.split(jax.random.key(0), BATCH)
    jax.block_until_ready(function(keys))

    def timed() -> float:
        began = time.process_time()
        jax.block_until_ready(function(keys))
        return time.process_time() - began

    return timed


def env_speed(name: str) -> None:
    """With no control, and with a layer over every feature."""
    env, policy, rows = tj.Env(name), tj.Policy(), []
    pairs = {
        "none": (lambda seen: jnp.zeros(2), "none"),
        "a network": (lambda seen: jnp.tanh(seen @ policy.first[:-1, :2]), policy),
    }
    for title, (act, controller) in pairs.items():

        def stepped(key: jax.Array, act: Callable = act) -> jax.Array:
            def step(carry: Any, _: None) -> tuple[Any, jax.Array]:
                seen, state, reward, _, _ = env.step(key, carry[1], act(carry[0]))
                return (seen, state), reward

            return jax.lax.scan(step, env.reset(key), length=env.max_steps)[1].sum()

        def whole(key: jax.Array, controller: tj.Controller = controller) -> jax.Array:
            return tj.simulate(env.default_params, controller, key).weighted_s

        ways = {"Env": _cpu_s(stepped), "simulate": _cpu_s(whole)}
        seconds = pl.DataFrame([{way: timed() for way, timed in ways.items()} for _ in range(5)]).median().row(0)
        rows.append([title, *(BATCH * env.max_steps / each for each in seconds)])
    print_table(
        f"{name}: steps a CPU-second, {BATCH} days at once", pl.DataFrame(rows, ["control", *ways], orient="row")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario")
    parser.add_argument("--only", choices=["env", "learners"])
    parser.add_argument("--cores", type=int)
    options = parser.parse_args()
    tj.configure(cores=options.cores)
    for part, run in {"env": env_speed, "learners": learners}.items():
        if options.only in (None, part):
            run(options.scenario)


if __name__ == "__main__":
    main()
