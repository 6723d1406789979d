"""Horizon problems recorded from a closed-loop day."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from transitjax.control.mpc.optimiser import MPC
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.day import State, begin_day
from transitjax.simulator.noise import draw_noise
from transitjax.simulator.setting import Setting
from transitjax.simulator.step import observe
from transitjax.solvers.base import Problem


def pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def record(scenario: Scenario, optimiser: MPC, count: int, seed: int = 0) -> list[Problem]:
    """`count` of the optimiser's problems, at even steps through a day that it controls.

    They come as stacks along a leading axis, one for each size: without a transfer stop, then with one.
    """
    setting = Setting.of(scenario)
    # Some events are no decisions, so take more than are wanted.
    stride = max(1, int(setting.network.events) // (count + count // 3))
    taken = int(setting.network.events) // stride - 1

    @jax.jit
    def run(setting: Setting) -> tuple[Problem, Problem]:
        noise = draw_noise(jnp.uint32(seed), jnp.int32(0), jnp.asarray(True))
        today, state, advance = begin_day(setting, optimiser, noise)

        def one(state: State, _: None) -> tuple[State, tuple[Problem, Problem]]:
            state = jax.lax.fori_loop(0, stride, lambda _, state: advance(state), state)
            problem = optimiser.problem(observe(today, state[0]))
            return state, (problem if problem.args.hub is None else optimiser.without_partners(problem), problem)

        return jax.lax.scan(one, state, length=taken)[1]

    small, full = jax.device_get(run(setting))
    real = np.flatnonzero((full.lower < full.upper).any(axis=1))
    chosen = real[np.linspace(0, len(real) - 1, min(count, len(real))).astype(int)]
    linked = full.args.linked[chosen]
    return [pick(stack, rows) for stack, rows in ((small, chosen[~linked]), (full, chosen[linked])) if len(rows)]
