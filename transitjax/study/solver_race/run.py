"""Solvers on the same recorded horizon problems, each at its cheapest setting that clears one quality bar."""

import functools
import gc
import pkgutil
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import polars as pl

from transitjax.control.mpc.optimiser import MPC, SOLVERS, horizon_cost
from transitjax.errors import InputError, check_count
from transitjax.numerics.compiler import compiler_options
from transitjax.scenario.storage.folder import load_scenario
from transitjax.solvers.base import Problem, Solution, Solver, solve, value_and_gradient
from transitjax.solvers.lbfgsb import LBFGSB
from transitjax.solvers.peers import JaxoptLBFGSB, ScipyLBFGSB
from transitjax.study.solver_race.problems import pick, record

BAR = 0.995
"""The share of the best known total improvement that a setting must reach."""
BATCH = 128
TURNS, SECONDS_PER_TURN = 3, 0.7


class Contender(NamedTuple):
    settings: Sequence[Solver]
    """From cheapest to most thorough. They should differ in numbers only, or each will be compiled."""
    batched: bool = False
    every: int = 1
    """A slow solver is timed on every so-manyth problem."""


_JAXOPT = [JaxoptLBFGSB(max_iterations=60, memory=3, tolerance=tolerance) for tolerance in (10.0, 3.0, 1.0, 0.1)]
_SCIPY_TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7)
_OURS = [LBFGSB(budget, memory=2, tolerance=3e-3) for budget in (3, 4, 5, 6, 7, 8, 12, 16)]
CONTENDERS = {
    "lbfgsb, batched": Contender(_OURS, batched=True),
    "lbfgsb, one at a time": Contender(_OURS),
    "jaxopt, one at a time": Contender(_JAXOPT),
    "jaxopt, vmapped": Contender(_JAXOPT, batched=True, every=4),
    "SciPy, exact gradients": Contender([ScipyLBFGSB(memory=5, tolerance=each) for each in _SCIPY_TOLERANCES]),
    "SciPy, differences": Contender(
        [ScipyLBFGSB(memory=5, tolerance=each, difference_step=0.1) for each in _SCIPY_TOLERANCES[2::2]], every=16
    ),
    "lbfgsb, batched, as in mpc": Contender([SOLVERS["lbfgsb"]], batched=True),
}


def _solve(rest: Any, batched: bool, numbers: Any, problem: Problem) -> Solution:
    solver = eqx.combine(numbers, rest)
    function: Callable[[Problem], Solution] = functools.partial(solve, solver, horizon_cost)
    return (jax.vmap(function) if batched and not solver.broadcasts else function)(problem)


@functools.cache
def _compiled_solve() -> Any:
    return jax.jit(_solve, static_argnums=(0, 1), compiler_options=compiler_options())


def _calls(stacks: list[Problem], batched: bool, batch_is_last: bool) -> list[tuple[Problem, int]]:
    """Arguments that are on the device already, each with the number of problems in it that count."""
    calls = []
    for stack in stacks:
        count = len(stack.start)
        for first in range(0, count, BATCH if batched else 1):
            rows = np.arange(first, first + BATCH) % count if batched else first
            some = pick(stack, rows)
            some = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1).copy(), some) if batch_is_last else some
            calls.append((jax.device_put(some), min(BATCH, count - first) if batched else 1))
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
        numbers, rest = eqx.partition(solver, eqx.is_array_like)
        function = functools.partial(_compiled_solve(), rest, batched, jax.device_put(numbers))
    calls = _calls(stacks, batched, batched and solver.broadcasts)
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
        problem = _calls([stack], True, True)[0][0]
        jax.block_until_ready(function(problem))
        began = time.perf_counter()
        jax.block_until_ready(function(problem))
        total += (time.perf_counter() - began) / repeats / BATCH * len(stack.start)
    return total / sum(len(stack.start) for stack in stacks)


def race(stacks: list[Problem], contenders: Mapping[str, Contender] = CONTENDERS) -> pl.DataFrame:
    """A row for each contender. The best known value of a problem is the least of thorough solves and theirs."""
    # Compiling takes most of the time, so it is done two at once.
    with ThreadPoolExecutor(2) as pool:
        firsts = pool.map(lambda each: run(each.settings[0], _firsts(stacks), each.batched), contenders.values())
        compile_s = {name: first.compile_s for name, first in zip(contenders, firsts, strict=True)}
    thorough = [run(ScipyLBFGSB(), stacks), run(LBFGSB(300, memory=2), stacks, True)]
    start, best = thorough[0].start_value, np.minimum(*(each.value for each in thorough))
    places = np.split(np.arange(len(start)), np.cumsum([len(stack.start) for stack in stacks[:-1]], dtype=int))
    rows, entries = [], []
    for name, (settings, batched, every) in contenders.items():
        some = [pick(stack, slice(None, None, every)) for stack in stacks]
        which = np.concatenate([each[::every] for each in places])
        for solver in settings:
            found = run(solver, some, batched)
            share = np.sum(start[which] - found.value) / np.sum(start[which] - np.minimum(best[which], found.value))
            if share >= BAR:
                break
        entries.append((solver, some, batched))
        rows.append(
            {
                **{"solver": name, "problems": len(which), "tolerance": getattr(solver, "tolerance", None)},
                "budget": getattr(solver, "max_evaluations", None),
                **{"improvement_pct": 100 * share, "evaluations": found.evaluations.mean()},
                "compile_s": compile_s[name],
            }
        )
    # In turns, so that a drift in the machine meets them all. A problem's time is its median.
    times: list[list[np.ndarray]] = [[] for _ in entries]
    for _ in range(TURNS):
        for entry, seconds in zip(entries, times, strict=True):
            end = time.perf_counter() + SECONDS_PER_TURN
            while time.perf_counter() < end:
                seconds.append(run(*entry).seconds)
    for row, (_, _, batched), seconds in zip(rows, entries, times, strict=True):
        each = np.median(seconds, axis=0)
        p50, p99 = [None, None] if batched else np.percentile(1e3 * each, [50, 99])
        row |= {"us_per_solve": 1e6 * each.mean(), "p50_ms": p50, "p99_ms": p99}
    frame = pl.DataFrame(rows)
    return frame.with_columns(times_the_first=pl.col("us_per_solve") / pl.col("us_per_solve").first())


def _firsts(stacks: list[Problem]) -> list[Problem]:
    return [pick(stack, slice(1)) for stack in stacks]


def _named(name: str) -> Contender:
    try:
        own = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"solver {name:.60}: {error}; write module:attribute, for a module in this folder") from None
    settings = list(own) if isinstance(own, list | tuple) else [own]
    if not settings or not all(isinstance(each, Solver) for each in settings):
        raise InputError(f"solver {name:.60} is not one; name an instance of a Solver subclass, or a list of them")
    return Contender(settings, batched=settings[0].broadcasts)


def measure(scenario: str, problems: int, added: Sequence[str] = (), peers: bool = True) -> dict[str, pl.DataFrame]:
    """`added` are written module:attribute. Without `peers`, they meet only our own batched solver."""
    check_count("problems", problems, 1, 100_000)
    contenders = dict(list(CONTENDERS.items())[: None if peers else 1]) | {name: _named(name) for name in added}
    gc.disable()  # Its pauses would slow compiling, and the solvers that loop in Python.
    try:
        return _measure(scenario, problems, contenders)
    finally:
        gc.enable()


def _measure(scenario: str, problems: int, contenders: Mapping[str, Contender]) -> dict[str, pl.DataFrame]:
    stacks = record(load_scenario(scenario), MPC(), problems)
    table, floor = race(stacks, contenders), 1e6 * gradient_seconds(stacks)
    sizes = [
        {
            "problems": len(stack.start),
            "variables": stack.start.shape[1],
            "live": (stack.lower < stack.upper).sum(1).mean(),
        }
        for stack in stacks
    ]
    cost = {"us_per_batched_gradient": floor, "gradients_per_batched_solve": table["us_per_solve"][0] / floor}
    return {"problems": pl.DataFrame(sizes), "solvers": table, "floor": pl.DataFrame([cost])}
