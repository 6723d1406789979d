"""Batched solvers on a GPU, by the size of the batch. A card takes about as long for many problems as for few."""

import functools
import time
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import numpy as np
import polars as pl

from transitjax.control.mpc.optimiser import horizon_cost
from transitjax.execution.devices import Place
from transitjax.numerics.forms import with_form
from transitjax.solvers.base import Problem, Solution, Solver, solve
from transitjax.solvers.batching import solve_side_by_side

BATCHES = (128, 1024, 8192, 32_768)
_REPEATS = 5


def by_batch(place: Place, stacks: list[Problem], solvers: Mapping[str, tuple[Solver, float]]) -> pl.DataFrame:
    """Each solver comes with its microseconds for a solve on one CPU core. Problems are repeated to fill a batch."""
    counts, rows = [len(stack.start) for stack in stacks], []
    for name, (solver, cpu_us) in solvers.items():
        together = functools.partial(solve_side_by_side, solver, horizon_cost, solve_one=solve)
        function = eqx.filter_jit(with_form(place.form, together))
        for batch in BATCHES:
            seconds = [_seconds(function, place.put(_filled(stack, batch))) for stack in stacks]
            each_us = 1e6 * np.average(seconds, weights=counts) / batch
            rows.append({"solver": name, "batch": batch, "us_per_solve": each_us, "times_one_core": cpu_us / each_us})
    return pl.DataFrame(rows)


def _filled(stack: Problem, batch: int) -> Problem:
    """With the batch along the last axis."""
    return jax.tree.map(lambda leaf: np.moveaxis(leaf[np.arange(batch) % len(leaf)], 0, -1).copy(), stack)


def _seconds(function: Callable[[Problem], Solution], problems: Problem) -> float:
    """The median, which leaves out the first call's compiling."""
    found = []
    for _ in range(_REPEATS):
        began = time.perf_counter()
        jax.block_until_ready(function(problems))
        found.append(time.perf_counter() - began)
    return float(np.median(found))
