"""The optimiser's decisions. Every scenario here has `two_lines`' shapes."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest

import transitjax as tj
from benchmarks import edits
from tests.networks import HEADWAY, HUB, START, as_a_bus_enters, late_feeder, line, run, single_line, two_lines
from transitjax.control.mpc.optimiser import as_actions
from transitjax.control.mpc.predict import predict

pytestmark = pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")


def hold_at_hub(scenario, controller="mpc"):
    visits = as_a_bus_enters(scenario, HUB)[0]
    # The day so far, but with no transfers left over from earlier feeders.
    visits = visits.filter((pl.col("line") == "A") | (pl.col("planned_start_s") > START))
    return tj.decide(controller, tj.observe(scenario, visits)).hold_s


@pytest.mark.slow
def test_holds_for_a_full_feeder_and_its_passengers_board():
    scenario = late_feeder(changing=40)
    assert 15 <= hold_at_hub(scenario) <= 30
    waits = {
        name: figures["wait_per_transfer_s"].mean for name, figures in run(scenario, ["none", "mpc"]).summary().items()
    }
    assert waits["none"] == pytest.approx(HEADWAY - 15, abs=1)
    assert waits["mpc"] < 30


def test_holds_for_a_feeder_at_the_far_end_of_its_allowance():
    scenario = late_feeder(changing=20, late=100).replace(control=tj.ControlLimits(max_hold_share=0.4))
    assert 100 <= hold_at_hub(scenario) <= 120


def test_does_not_hold_for_an_empty_feeder():
    assert hold_at_hub(late_feeder(changing=0)) == 0


def test_does_not_hold_a_full_bus():
    assert hold_at_hub(late_feeder(changing=40, riders=60, capacity=50)) == 0


def test_hold_only_and_speed_only_keep_to_their_own_action():
    visits = run(two_lines(), ["mpc-hold", "mpc-speed", "mpc"]).trajectories
    used = visits.group_by("controller", maintain_order=True).agg(pl.col("hold_s", "speed_change_kmh").abs().max() > 0)
    assert used.rows() == [("mpc-hold", True, False), ("mpc-speed", False, True), ("mpc", True, True)]
    assert visits["hold_s"].max() <= 30.001
    assert visits["speed_change_kmh"].is_between(-5.001, 2.001).all()


@functools.partial(jax.jit, static_argnums=0)
def forecast_without_action(controller, observation):
    problem = controller.problem(observation)
    return predict(problem.args, as_actions(0 * problem.start, problem.args)).visits, problem.args.active


@pytest.mark.parametrize("stop", [1, 2, 3, 4])
@pytest.mark.parametrize("capacity", [200, 24])
def test_without_noise_predictions_equal_the_simulators(stop, capacity):
    lines = [line("A", sd_s=0, capacity=capacity), line("B", sd_s=0, offset_s=130, capacity=capacity)]
    scenario = two_lines(per_hour=42, lines=lines)
    visits, day = as_a_bus_enters(scenario, stop)
    controller, now, trip = tj.MPC(), visits["arrival_s"].max(), visits.sort("arrival_s")["trip"][-1]
    predicted, active = jax.device_get(forecast_without_action(controller, tj.observe(scenario, visits)))
    pivot, compared = controller.upstream + controller.stops - 1, 0
    at_pivot = HUB if stop <= HUB else stop
    coming = day.filter(pl.col("arrival_s") >= now, line="B", sequence=HUB)["trip"][0]
    first_errors = {}
    for column, bus, axis in np.argwhere(active):
        real = day.filter(line="AB"[axis], trip=(trip - 1, coming)[axis] + bus, sequence=at_pivot + column - pivot)
        cell = jax.tree.map(lambda field, place=(column, bus, axis): field[place], predicted)
        # Past the hub, the last buses miss the passengers of feeders that eq. 2 leaves out.
        if axis == 0 or column < pivot or bus < 2:
            assert (cell.arrival + now, cell.departure + now) == pytest.approx(
                real.select("arrival_s", "departure_s").row(0), abs=0.1
            )
            assert cell.staying + cell.boarded == pytest.approx(real["load"][0], abs=0.05)
            # The control room takes past transfers as a steady stream, so its queue may start a little off.
            error = cell.denied - real["left_behind"][0]
            assert (
                error == pytest.approx(first_errors.setdefault((column, axis), error), abs=0.05) and abs(error) < 0.25
            )
            compared += 1
    assert compared >= 9


def test_one_decision_gives_its_predicted_cost():
    """Nothing can be gained, so the cost is that of three buses of 5 riders each, from where they are to stop 3."""
    scenario = late_feeder(changing=0).replace(control=tj.ControlLimits(max_hold_share=0, slower_kmh=0, faster_kmh=0))
    decision = tj.decide("mpc", tj.observe(scenario, as_a_bus_enters(scenario, 1)[0]))
    assert decision[:3] == (0, 0, tj.Status.CONVERGED)
    expected = {"riding": 5 * 120 * 3 * 3, "waiting": 3 * 5 * HEADWAY / 2}
    assert decision.cost == pytest.approx(
        dict.fromkeys(["dwell", "holding", "transfer", "denied"], 0) | expected, abs=1
    )


@pytest.mark.slow
def test_every_solver_gives_the_same_decisions():
    scenario = two_lines()
    observation = tj.observe(scenario, as_a_bus_enters(scenario, 2)[0])
    ours, reference = (tj.decide(spec, observation) for spec in ("mpc", "mpc:solver=scipy"))
    assert sum(ours.cost.values()) == pytest.approx(sum(reference.cost.values()), rel=2e-3)
    assert ours.speed_change_kmh == pytest.approx(reference.speed_change_kmh, abs=0.05)
    assert tj.decide("fastest", observation) == (0, 2, None, None)
    closed_loop = tj.compare(single_line(), ["mpc", "mpc:solver=jaxopt"], replications=4)
    assert closed_loop.summary()["mpc:solver=jaxopt"]["change_pct"].mean == pytest.approx(0, abs=0.2)


def test_a_failed_solve_gives_no_action_and_is_counted():
    result = run(two_lines(), {"none": "none", "broken": dataclasses.replace(tj.MPC(), riding=jnp.asarray(np.nan))})
    stats = result.runs["broken"]
    assert stats.failed == stats.unconverged == stats.solves == stats.visits
    assert result.summary()["broken"]["change_pct"].mean == pytest.approx(0, abs=1e-3)


def test_changing_a_weight_a_bound_or_the_demand_needs_no_other_program():
    changed = two_lines(
        per_hour=50, control=tj.ControlLimits(max_hold_share=0.3, faster_kmh=4), weights=tj.Weights(waiting=3)
    )
    usual = edits.program(two_lines(), "mpc")
    assert usual == edits.program(changed, "mpc:waiting=4,holding=2") == edits.program(changed, "mpc-hold")
    assert usual != edits.program(changed, "mpc:buses=2")


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("mpc:buses=0", "from 1 to 8"),
        ("mpc:stops=2.5", "whole number"),
        ("mpc:solver=newton", "choose from lbfgsb"),
        ("mpc:waiting=-1", "from 0 to 100"),
        ("mpc:solver=scipy", "single decisions"),
    ],
)
def test_bad_options_are_refused(spec, message):
    with pytest.raises(tj.InputError, match=message):
        run(two_lines(), [spec])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"line": "C"}, "row 1: its line is not"),
        ({"sequence": 6}, "no such sequence"),
        ({"arrival_s": None}, "missing or not finite"),
        ({"arrival_s": "seven"}, "give a table"),
        ({"departure_s": 0}, "departs before"),
    ],
)
def test_bad_visits_are_refused(change, message):
    with pytest.raises(tj.InputError, match=message):
        tj.observe(two_lines(), [{"line": "A", "planned_start_s": START, "sequence": 1, "arrival_s": START} | change])
