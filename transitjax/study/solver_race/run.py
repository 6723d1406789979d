"""Solvers on the same recorded horizon problems, each at its cheapest setting that clears one quality bar."""

import dataclasses
import gc
import pkgutil
import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from transitjax.control.mpc.optimiser import MPC, SOLVERS, horizon_cost
from transitjax.errors import InputError, check_count
from transitjax.execution.devices import Device, Place, check_device, cpus, gpus
from transitjax.files.markdown import frame_as_markdown
from transitjax.numerics.forms import Form
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import as_scenario
from transitjax.solvers.base import Problem, Solver, solve
from transitjax.solvers.batching import can_be_batched
from transitjax.solvers.lbfgsb import LBFGSB
from transitjax.solvers.peers import JaxoptLBFGSB, ScipyLBFGSB
from transitjax.study.solver_race.counting import count_evaluations
from transitjax.study.solver_race.on_gpu import by_batch
from transitjax.study.solver_race.problems import pick, record
from transitjax.study.solver_race.timing import How, gradient_seconds, run

BAR = 0.995
"""The share of the best known total improvement that a setting must reach."""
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
_REFERENCES: dict[str, Solver] = {"SciPy": ScipyLBFGSB(), "lbfgsb": LBFGSB(), "jaxopt": JaxoptLBFGSB()}
"""For the standard problems, each at its defaults. The first sets the value to reach."""


def race(stacks: list[Problem], contenders: Mapping[str, Contender] = CONTENDERS) -> tuple[pl.DataFrame, list[Solver]]:
    """A row for each contender, and the setting that it was timed at.

    The best known value of a problem is the least of thorough solves and theirs.
    """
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
                **{"solver": name, "run": How.of(solver, batched=batched).value, "problems": len(which)},
                "tolerance": getattr(solver, "tolerance", None),
                "budget": getattr(solver, "max_evaluations", None),
                **{"improvement_pct": 100 * share, "reaches_bar": bool(share >= BAR)},
                "evaluations": found.evaluations.mean(),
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
    frame = frame.with_columns(times_the_first=pl.col("us_per_solve") / pl.col("us_per_solve").first())
    return frame, [solver for solver, _, _ in entries]


def _firsts(stacks: list[Problem]) -> list[Problem]:
    return [pick(stack, slice(1)) for stack in stacks]


def named_solvers(names: Iterable[str]) -> dict[str, Any]:
    """Import each, from module:attribute."""
    found = {}
    for name in names:
        try:
            found[name] = pkgutil.resolve_name(name)
        except (ImportError, AttributeError, ValueError) as error:
            remedy = "write module:attribute, for a module in this folder"
            raise InputError(f"solver {name:.60}: {error}; {remedy}") from None
    return found


def _settings_of(name: str, given: Any) -> list[Solver]:
    settings = list(given) if isinstance(given, list | tuple) else [given]
    if not settings or not all(isinstance(each, Solver) for each in settings):
        raise InputError(f"solver {name:.60} is not one; name an instance of a Solver subclass, or a list of them")
    if name in CONTENDERS or name in _REFERENCES:
        raise InputError(f"solver {name} has the name of a built-in one; give it another")
    return settings


def _entered(settings: list[Solver], stacks: list[Problem]) -> Contender:
    """It is batched if it can be, as ours is."""
    problem = pick(stacks[0], 0)
    if not settings[0].traceable:
        # It is timed without the checks on what it returns.
        solve(settings[0], horizon_cost, problem)
    return Contender(settings, batched=all(can_be_batched(each, horizon_cost, problem) for each in settings))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SolverRace:
    problems: pl.DataFrame
    """The sizes of the optimiser's problems."""
    solvers: pl.DataFrame
    """A row for each solver, on those problems."""
    floor: pl.DataFrame
    """What the objective and its gradient alone cost."""
    standard: pl.DataFrame | None
    """A row for each standard problem and solver, if they were asked for."""
    gpu: pl.DataFrame | None = None
    """A row for each batched solver and size of batch, if a GPU was used."""

    def tables(self) -> dict[str, pl.DataFrame]:
        return {name: table for name, table in vars(self).items() if table is not None}

    def __repr__(self) -> str:
        return "\n".join(f"## {title}\n\n{frame_as_markdown(table)}\n" for title, table in self.tables().items())


def benchmark_solvers(
    scenario: Scenario | str | Path = "metronit",
    solvers: Mapping[str, Solver | Sequence[Solver]] | None = None,
    *,
    problems: int = 1024,
    peers: bool = True,
    standard: bool = False,
    device: Device = "cpu",
) -> SolverRace:
    """Time solvers on the problems that the optimiser meets in a day, at equal quality.

    `solvers` are your own, by name: one, or a list from the cheapest setting to the most thorough. Without `peers`,
    they meet only our batched solver. `standard` also counts evaluations on well-known problems, at the last setting.
    The race is on one CPU core. With the `device` "gpu", or "auto" where there is one, those that take all the problems
    in batches are timed on it too.
    """
    check_device(device)
    check_count("problems", problems, 1, 100_000)
    if not isinstance(solvers := {} if solvers is None else solvers, Mapping):
        raise InputError('give solvers by name, such as {"mine": solver}')
    added = {str(name): _settings_of(str(name), given) for name, given in solvers.items()}
    scenario, collecting = as_scenario(scenario), gc.isenabled()
    gc.disable()  # Its pauses would slow compiling, and the solvers that loop in Python.
    try:
        contenders = dict(list(CONTENDERS.items())[: None if peers else 1])
        with jax.default_device(cpus()[0]):
            stacks = record(scenario, MPC(), problems)
            contenders |= {name: _entered(settings, stacks) for name, settings in added.items()}
            table, chosen = race(stacks, contenders)
            floor = 1e6 * gradient_seconds(stacks)
        on_gpu = None
        if device != "cpu" and (cards := gpus()):
            timed = zip(contenders.items(), chosen, table["us_per_solve"], strict=True)
            batched = {name: (solver, us) for (name, each), solver, us in timed if each.batched and each.every == 1}
            on_gpu = by_batch(Place(Form.GPU, cards[:1]), stacks, batched)
    finally:
        if collecting:
            gc.enable()
    sizes = [
        {
            "problems": len(stack.start),
            "variables": stack.start.shape[1],
            "live": (stack.lower < stack.upper).sum(1).mean(),
        }
        for stack in stacks
    ]
    cost = {"us_per_batched_gradient": floor, "gradients_per_batched_solve": table["us_per_solve"][0] / floor}
    counted = dict(list(_REFERENCES.items())[: None if peers else 2]) | {name: each[-1] for name, each in added.items()}
    return SolverRace(
        problems=pl.DataFrame(sizes),
        solvers=table,
        floor=pl.DataFrame([cost]),
        standard=count_evaluations(counted) if standard else None,
        gpu=on_gpu,
    )
