"""Count solvers' evaluations on the standard problems."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import polars as pl

from transitjax.solvers.base import Solution, Solver, Status, solve
from transitjax.study.solver_race.standard import STANDARD, Standard

# A value has reached the reference's if it is above it by less than this share of it, or than this amount.
_SHARE, _AMOUNT = 1e-5, 1e-7


def _solved(solver: Solver, standard: Standard) -> Solution:
    function = functools.partial(solve, solver, lambda x, _: standard.function(x))
    return (jax.jit(function) if solver.traceable else function)(standard.problem)


def count_evaluations(solvers: Mapping[str, Solver], problems: Mapping[str, Standard] = STANDARD) -> pl.DataFrame:
    """A row for each problem and solver. Each runs to its own end, and the first solver is the reference."""
    rows: list[dict[str, Any]] = []
    for name, standard in problems.items():
        found = {label: _solved(solver, standard) for label, solver in solvers.items()}
        first = next(iter(found.values()))
        goal = float(first.value) + max(_SHARE * abs(float(first.value)), _AMOUNT)
        rows += [
            {
                "problem": name,
                "solver": label,
                "value": float(each.value),
                "reached": float(each.value) <= goal,
                "evaluations": int(each.evaluations),
                "times_the_first": int(each.evaluations) / int(first.evaluations),
                "status": Status(int(each.status)).name.lower(),
            }
            for label, each in found.items()
        ]
    return pl.DataFrame(rows)
