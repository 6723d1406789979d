"""Solvers on the standard problems, and in a race."""

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest

import transitjax as tj
from tests.networks import single_line
from tests.own import Descent
from transitjax.execution import devices
from transitjax.study.solver_race import on_gpu, run
from transitjax.study.solver_race.counting import count_evaluations
from transitjax.study.solver_race.standard import STANDARD

# The least values that Hock and Schittkowski (1981) give.
PUBLISHED = {"HS1": 0, "HS3": 0, "HS4": 8 / 3, "HS5": -1.913223, "HS38": 0, "HS45": 1, "HS110": -45.77847}
BOTH = {"SciPy": tj.ScipyLBFGSB(), "ours": tj.LBFGSB()}


def test_a_problem_that_is_steep_at_a_bound_takes_few_evaluations():
    theirs, ours = count_evaluations(BOTH, {"steep": STANDARD["Steep at a bound"]}).to_dicts()
    assert ours["value"] == pytest.approx(4 - 4 * np.log(2), rel=1e-5)
    assert ours["evaluations"] <= 3 * theirs["evaluations"]


@pytest.mark.slow
def test_the_standard_problems_are_solved_within_three_times_scipys_evaluations():
    ours = count_evaluations(BOTH).filter(solver="ours")
    assert ours["reached"].all(), ours.filter(~pl.col("reached"))
    assert ours["times_the_first"].max() <= 3, ours.sort("times_the_first").tail(3)
    values = dict(ours.select("problem", "value").rows())
    assert {name: values[name] for name in PUBLISHED} == pytest.approx(PUBLISHED, abs=2e-4)


def test_a_line_search_that_finds_nothing_lower_says_so():
    def misleading(x, _):
        """It rises to the right, and its gradient says that it falls."""
        return jnp.sum(2 * jax.lax.stop_gradient(x) - x)

    found = tj.solve(tj.LBFGSB(), misleading, tj.Problem(None, np.ones(2), np.zeros(2), np.full(2, 5.0)))
    assert found.status == tj.Status.STALLED and found.value <= found.start_value


def test_an_objective_of_the_wrong_shape_is_named():
    def squares(x, _):
        return x**2

    with pytest.raises(tj.InputError, match=r"the objective, squares, gave .* \(2,\); give one number"):
        tj.solve(tj.LBFGSB(), squares, tj.Problem(None, np.ones(2), np.zeros(2), np.ones(2)))


@pytest.mark.slow
def test_an_added_solver_is_batched_if_it_can_be():
    solvers = {"descent": [Descent(0.01, steps=2), Descent(1.0, steps=2)], "in Python": tj.ScipyLBFGSB()}
    race = tj.benchmark_solvers(single_line(), solvers, problems=32, peers=False)
    runs = dict(race.solvers.select("solver", "run").rows())
    assert (
        "at once" in runs["lbfgsb, batched"] and "at once" in runs["descent"] and "one at a time" in runs["in Python"]
    )
    assert race.solvers.filter(solver="in Python")["reaches_bar"].all()
    with pytest.raises(tj.InputError, match="standard=True"):
        tj.plot(race, "profile")


@pytest.mark.slow
def test_a_gpu_is_timed_by_the_size_of_the_batch(monkeypatch):
    for module in (devices, run):
        monkeypatch.setattr(module, "gpus", lambda: devices.cpus()[:1])
    monkeypatch.setattr(on_gpu, "BATCHES", (2, 256))
    race = tj.benchmark_solvers(single_line(), problems=32, peers=False, device="gpu")
    assert race.gpu["batch"].to_list() == [2, 256] and "## gpu" in repr(race)
    on_cpu = race.gpu["us_per_solve"] * race.gpu["times_one_core"]
    assert on_cpu.to_list() == pytest.approx(2 * race.solvers["us_per_solve"].to_list())
