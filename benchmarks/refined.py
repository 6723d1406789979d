"""What an optimiser gains by refining its running times during the day, on ordinary days and under roadworks.

    python -m benchmarks.refined [SCENARIO ...]

The gain of the smoothing is chosen on one seed, over both kinds of day, and scored on another.
"""

import argparse
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import polars as pl

import transitjax as tj
from benchmarks.control import DAYS, SEED
from benchmarks.rivals import TUNING_SEED
from transitjax.files.markdown import print_table
from transitjax.study.statistics import ratio_estimate, show

GAINS = (0.05, 0.15, 0.4)


class Refined(tj.TerminalMPC):
    """It smooths each link's running time, as a multiple of the usual one, over the buses that have run it today."""

    gain: float = tj.parameter(0.15, 0, 1)

    def initial_memory(self, network: Any) -> jax.Array:
        return jnp.ones(network.shape)

    def decide_with_memory(self, observation: tj.Observation, slowness: jax.Array) -> tuple[tj.Order, jax.Array]:
        link = observation.line, jnp.maximum(observation.stop - 1, 0)
        seen = observation.last_link_time / jnp.maximum(observation.expected_last_link_time, 1)
        slowness = slowness.at[link].add(jnp.where(observation.stop > 0, self.gain * (seen - slowness[link]), 0))

        def forecast(_: tj.Observation, links: tj.Links) -> jax.Array:
            return links.usual_s * slowness[links.line, links.stop]

        return dataclasses.replace(self, running_time=forecast).decide(observation), slowness


def with_roadworks(scenario: tj.Scenario) -> tj.Scenario:
    """The middle fifth of every line takes twice as long, for the middle half of the window."""
    quarter = (scenario.end - scenario.start) // 4
    when = {"start": scenario.start + quarter, "end": scenario.end - quarter}
    fifths = {line.line: len(line.stops) / 5 for line in scenario.lines}
    works = [
        tj.Period(**when, line=line, first_stop=round(2 * fifth) + 1, last_stop=round(3 * fifth), running_factor=2)
        for line, fifth in fifths.items()
    ]
    return scenario.replace(disruptions=works)


def rows_for(name: str) -> list[dict[str, Any]]:
    ordinary = tj.load_scenario(name)
    days = {"ordinary": ordinary, "roadworks": with_roadworks(ordinary)}
    tried = {str(gain): Refined(gain=gain) for gain in GAINS}
    trials = [tj.compare(each, tried, replications=DAYS // 2, seed=TUNING_SEED) for each in days.values()]
    best = min(tried, key=lambda gain: sum(trial.daily(gain).mean() for trial in trials))
    rows = []
    for kind, scenario in days.items():
        controllers = {"none": "none", "usual": "mpc-terminal", "refined": tried[best]}
        result = tj.compare(scenario, controllers, replications=DAYS, seed=SEED)
        none, usual, refined = map(result.daily, controllers)
        changes = {"usual": usual - none, "refined": refined - none, "refined less usual": refined - usual}
        shown = {f"{label}, %": show(ratio_estimate(100 * change, none), 2) for label, change in changes.items()}
        rows.append({"scenario": name, "days": kind, "gain": best, **shown})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenarios", nargs="*", default=["metronit", "crowded"])
    names = parser.parse_args().scenarios
    tj.configure()
    print_table("Change against no control", pl.DataFrame([row for name in names for row in rows_for(name)]))


if __name__ == "__main__":
    main()
