"""Horizon problems recorded from a closed-loop day."""

from typing import Any

import jax
import numpy as np

from transitjax.control.mpc.optimiser import MPC
from transitjax.numerics.forms import Form, in_form
from transitjax.numerics.indexing import NEVER
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.draws import Luck
from transitjax.simulator.events import select
from transitjax.simulator.setting import Setting
from transitjax.simulator.state import State, begin_day
from transitjax.simulator.step import observe, step
from transitjax.solvers.base import Problem


def pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def record(scenario: Scenario, optimiser: MPC, count: int, seed: int = 0) -> list[Problem]:
    """`count` of the optimiser's problems, at even steps through a day that it controls.

    They come as stacks along a leading axis, one for each size: without a transfer stop, then with one.
    """
    setting = Setting.of(scenario)
    # Some events are no decisions, so take more than are wanted.
    stride = max(1, int(setting.most_events) // (count + count // 3))
    taken = int(setting.most_events) // stride - 1

    @jax.jit
    def run(setting: Setting) -> tuple[Problem, Problem]:
        luck, prepared = Luck.of_day(np.uint32(seed), 0), optimiser.prepare(setting.beliefs)

        def one(state: State, _: None) -> tuple[State, tuple[Problem, Problem]]:
            state = jax.lax.fori_loop(0, stride, lambda _, state: step(setting, prepared, luck, state), state)
            problem = optimiser.problem(observe(setting, state, select(setting.network, state, NEVER)))
            return state, (problem if problem.args.hub is None else optimiser.without_partners(problem), problem)

        return jax.lax.scan(one, begin_day(setting, luck), length=taken)[1]

    with in_form(Form.CPU):
        small, full = jax.device_get(run(setting))
    real = np.flatnonzero((full.lower < full.upper).any(axis=1))
    chosen = real[np.linspace(0, len(real) - 1, min(count, len(real))).astype(int)]
    linked = full.args.linked[chosen]
    return [pick(stack, rows) for stack, rows in ((small, chosen[~linked]), (full, chosen[linked])) if len(rows)]
