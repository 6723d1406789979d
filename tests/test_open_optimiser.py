"""A user's own cost and forecast in the optimiser, and its solutions by name."""

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest

import transitjax as tj
from benchmarks.gradients import check
from tests.networks import DAYS, as_a_bus_enters, run, single_line, two_lines
from tests.own import Descent, PriceOnHolds

SMALL = {"buses": 2, "stops": 2, "upstream": 2}
KEY = jax.random.key(0)


@pytest.mark.slow
def test_a_cost_of_zero_changes_nothing_and_a_high_price_holds_no_bus():
    own = {name: tj.MPC(extra_cost=PriceOnHolds(price)) for name, price in (("free", 0.0), ("dear", 1e4))}
    result = run(two_lines(), {"mpc": "mpc"} | own)
    # A different program rounds differently, and a solve of a few steps can magnify that on some days.
    change = np.abs(result.daily("free") / result.daily("mpc") - 1)
    assert np.median(change) < 1e-5 and change.max() < 2e-3
    holds = result.trajectories.group_by("controller").agg(pl.col("hold_s").sum())
    assert holds.filter(controller="mpc")["hold_s"][0] > 100 and holds.filter(controller="dear")["hold_s"][0] == 0
    assert result.summary()["dear"]["holding_s"].mean == 0


@pytest.mark.slow
def test_a_price_has_a_true_slope():
    controller = tj.TerminalMPC(**SMALL, extra_cost=PriceOnHolds(10.0))
    table = check(single_line(), controller, 8 * DAYS, ["extra_cost.price"], step=0.25, chunk=DAYS)
    assert table["agrees"].all() and (table["difference"].abs() > 3 * table["difference_ci95"]).all(), table


@pytest.fixture(scope="module")
def observation():
    visits, _ = as_a_bus_enters(single_line(), 3)
    return tj.observe(single_line(), visits)


def test_a_plan_reads_by_name_and_its_price_is_added_to_the_cost(observation):
    plain, priced = tj.MPC(**SMALL), tj.MPC(**SMALL, extra_cost=lambda plan: (plan.hold_s * plan.load).sum())

    @jax.jit
    def read(observation):
        problems = [each.problem(observation) for each in (plain, priced)]
        x = problems[0].upper / 2
        costs = [tj.horizon_cost(x, problem.args) for problem in problems]
        return plain.plan_of(observation, x), plain.order_of(observation, x), costs, observation.max_hold

    plan, order, (without, with_price), bound = jax.device_get(read(observation))
    assert plan.deciding.sum() == 1 and plan.stop[plan.deciding] == 2
    assert plan.arrival_s[plan.deciding].item() == pytest.approx(float(observation.arrival))
    assert order.hold_s == pytest.approx(bound / 2) == plan.hold_s[plan.deciding].item() and order.speed_change_kmh < 0
    assert with_price - without == pytest.approx((plan.hold_s * plan.load).sum(), rel=1e-3) and with_price > without
    assert np.all((plan.departure_s >= plan.arrival_s + plan.hold_s - 0.01)[plan.active])
    assert not any(np.any(field[~plan.active]) for field in jax.tree.leaves(plan))
    # A bus reaches the next stop after the running time that the plan gives it.
    both = plan.active[1:] & plan.active[:-1]
    np.testing.assert_allclose(plan.arrival_s[1:][both], (plan.departure_s + plan.run_s)[:-1][both], atol=0.01)


def test_a_forecast_sets_the_running_times(observation):
    slow = tj.MPC(**SMALL, running_time=lambda observation, links: 2 * links.usual_s)
    plan = jax.jit(lambda seen: slow.plan_of(seen, jnp.zeros_like(slow.problem(seen).start)))(observation)
    np.testing.assert_allclose(plan.run_s[plan.active], 240, rtol=1e-5)


@pytest.mark.slow
def test_a_solution_gives_the_order_that_the_optimiser_would(observation):
    optimiser = tj.MPC(**SMALL, solver=Descent(0.5), extra_cost=PriceOnHolds(-40.0))
    solution = tj.solve(optimiser.solver, tj.horizon_cost, optimiser.problem(observation))
    order, own = optimiser.order_of(observation, solution), optimiser.decide(observation)
    assert own.hold_s > 1
    np.testing.assert_allclose(order[:2], own[:2], rtol=1e-3, atol=1e-3)


class Careless(Descent):
    def minimise(self, objective, problem):
        return problem.start


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"extra_cost": lambda plan: plan.hold_s}, r"extra_cost, <lambda>, gave an array .*; give one number"),
        ({"extra_cost": lambda plan: None}, "gave None"),
        ({"extra_cost": 5}, "extra_cost is 5; give a function"),
        ({"running_time": lambda observation, links: jnp.ones(9)}, "running_time, <lambda>, gave .* links.usual_s"),
        ({"solver": Careless()}, r"Careless.minimise returned an array .*; return Solution\(x, "),
    ],
)
def test_a_wrong_answer_is_named(options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.simulate(tj.Network.of(single_line()), tj.MPC(**SMALL, **options), KEY)
