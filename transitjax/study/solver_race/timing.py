"""Time one solver on recorded horizon problems."""

import enum
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from transitjax.control.mpc.optimiser import horizon_cost
from transitjax.execution.devices import cpus
from transitjax.numerics.compiler import compiler_options
from transitjax.solvers.base import Problem, Solution, Solver, solve, value_and_gradient
from transitjax.solvers.batching import solve_side_by_side
from transitjax.solvers.lbfgsb import LBFGSB
from transitjax.study.solver_race.problems import pick

BATCH = 128


class How(enum.Enum):
    """How a solver is run."""

    OWN_BATCH = f"compiled, {BATCH} at once"
    MAPPED = f"compiled, {BATCH} at once by vmap"
    SINGLY = "compiled, one at a time"
    IN_PYTHON = "from Python, one at a time"

    @classmethod
    def of(cls, solver: Solver, *, batched: bool) -> "How":
        if not solver.traceable:
            return cls.IN_PYTHON
        return cls.SINGLY if not batched else cls.OWN_BATCH if solver.broadcasts else cls.MAPPED


def _solve(rest: Any, numbers: Any, problems: Problem) -> Solution:
    return solve_side_by_side(eqx.combine(numbers, rest), horizon_cost, problems, solve_one=solve)


@functools.cache
def _compiled_solve() -> Any:
    return jax.jit(_solve, static_argnums=0, compiler_options=compiler_options())


def _can_vary(solver: Solver, leaf: Any) -> bool:
    """Whether a setting is an argument of the program. A user's whole number may be the length of a loop."""
    return eqx.is_array_like(leaf) if type(solver) is LBFGSB else eqx.is_array(leaf) or isinstance(leaf, float)


def _calls(stacks: list[Problem], batched: bool) -> list[tuple[Problem, int]]:
    """Arguments that are on the device already, each with the number of problems in it that count."""
    calls = []
    for stack in stacks:
        count = len(stack.start)
        for first in range(0, count, BATCH if batched else 1):
            rows = np.arange(first, first + BATCH) % count if batched else first
            some = pick(stack, rows)
            some = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1).copy(), some) if batched else some
            calls.append((jax.device_put(some, cpus()[0]), min(BATCH, count - first) if batched else 1))
    return calls


class Run(NamedTuple):
    value: np.ndarray
    start_value: np.ndarray
    evaluations: np.ndarray
    seconds: np.ndarray
    """A batch's time is shared among its problems."""
    compile_s: float


def run(solver: Solver, stacks: list[Problem], batched: bool = False) -> Run:
    # Outside a compiled program, the checks in `solve` would take longer than the solver.
    function: Callable[[Problem], Solution] = functools.partial(solver.minimise, horizon_cost)
    if solver.traceable:
        numbers, rest = eqx.partition(solver, functools.partial(_can_vary, solver))
        function = functools.partial(_compiled_solve(), rest, jax.device_put(numbers, cpus()[0]))
    calls = _calls(stacks, batched)
    began = time.perf_counter()
    for problem in {problem.start.shape: problem for problem, _ in calls}.values():
        jax.block_until_ready(function(problem))
    compile_s, rows = time.perf_counter() - began, []
    for problem, count in calls:
        began = time.perf_counter()
        found = jax.block_until_ready(function(problem))
        seconds = (time.perf_counter() - began) / np.size(found.value)
        columns = np.broadcast_arrays(*map(np.atleast_1d, (found.value, found.start_value, found.evaluations, seconds)))
        rows.append(np.array(columns, float)[:, :count])
    return Run._make([*np.concatenate(rows, axis=1), compile_s])


def gradient_seconds(stacks: list[Problem], repeats: int = 50) -> float:
    """One batched value and gradient, per problem: the floor under any batched solver."""

    def loop(problem: Problem) -> Any:
        def step(_: int, x: Any) -> Any:
            value, gradient = value_and_gradient(horizon_cost, x, problem.args)
            return x + 1e-30 * (value + gradient)

        return jax.lax.fori_loop(0, repeats, step, problem.start)

    function, total = jax.jit(loop, compiler_options=compiler_options()), 0.0
    for stack in stacks:
        problem = _calls([stack], True)[0][0]
        jax.block_until_ready(function(problem))
        began = time.perf_counter()
        jax.block_until_ready(function(problem))
        total += (time.perf_counter() - began) / repeats / BATCH * len(stack.start)
    return total / sum(len(stack.start) for stack in stacks)
