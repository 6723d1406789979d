"""Horizon problems recorded from closed-loop runs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from transitjax.control.base import traceable
from transitjax.control.mpc import MPC
from transitjax.control.observation import Observation
from transitjax.scenario.description import Scenario
from transitjax.simulator.batch import Setting
from transitjax.simulator.day import State, begin_day
from transitjax.simulator.noise import draw_noise
from transitjax.simulator.step import next_visit, observe
from transitjax.solvers.base import Problem


def pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def record(scenario: Scenario, controller: MPC, count: int, seed: int = 0) -> tuple[Problem, Observation]:
    """`count` problems along a leading axis, at even steps through one day, and an observation from its end."""
    network, beliefs = Setting.of(scenario)
    controller = traceable(controller)  # type: ignore[assignment]
    # Some events are no decisions, so take more than are wanted.
    stride = max(1, int(network.events) // (count + count // 3))
    taken = int(network.events) // stride - 1

    @jax.jit
    def run(network: Any, beliefs: Any) -> tuple[Problem, Observation]:
        noise = draw_noise(network, jnp.uint32(seed), jnp.int32(0), jnp.asarray(True))
        state, advance = begin_day(network, beliefs, controller, noise)

        def seen(state: State) -> Observation:
            return observe(beliefs, state[0], next_visit(network, state[0])[0])

        def one(state: State, _: None) -> tuple[State, Problem]:
            state = jax.lax.fori_loop(0, stride, lambda _, state: advance(state), state)
            return state, controller.problem(seen(state))

        state, problems = jax.lax.scan(one, state, length=taken)
        return problems, seen(state)

    problems, observation = run(network, beliefs)
    problems = jax.tree.map(np.asarray, problems)
    real = np.flatnonzero((problems.lower < problems.upper).any(axis=1))
    return pick(problems, real[np.linspace(0, len(real) - 1, min(count, len(real))).astype(int)]), observation
