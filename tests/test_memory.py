"""Controllers that carry a memory through the day."""

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest

import transitjax as tj
from tests import live
from tests.networks import run, single_line, two_lines
from tests.own import AsksForTheLeader, CountsItsVisits, RemembersTheLeader

KEY = jax.random.key(0)


def test_each_decision_is_remembered_once_even_where_doors_close_later():
    visits = run(two_lines(), {"counts": CountsItsVisits(0.25)}).trajectories.sort("arrival_s")
    counted = visits.with_columns(count=pl.int_range(1, pl.len() + 1).over("line", "sequence"))
    held = counted.filter(pl.col("sequence").is_between(2, 4))
    assert held.height > 100
    np.testing.assert_allclose(held["hold_s"], 0.25 * held["count"], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_gradient_goes_through_the_memory(mode):
    network = tj.Network.of(single_line())

    def slope(kind):
        return float(jax.jit(mode(lambda gain: tj.simulate(network, kind(gain), KEY).weighted_s))(0.3))

    assert abs(slope(AsksForTheLeader)) > 1
    assert slope(RemembersTheLeader) == pytest.approx(slope(AsksForTheLeader), rel=1e-3)


@pytest.mark.slow
def test_it_is_tuned_by_stop_and_loads_as_it_was(tmp_path):
    tuning = tj.tune(single_line(), RemembersTheLeader(1.2), by="stop", steps=8, replications=8, check_replications=16)
    tj.save_controller(tuning.controller, tmp_path / "own.toml")
    loaded = tj.load_controller(tmp_path / "own.toml", like=RemembersTheLeader())
    result = run(single_line(), {"start": RemembersTheLeader(1.2), "tuned": tuning.controller, "loaded": loaded})
    np.testing.assert_array_equal(result.daily("tuned"), result.daily("loaded"))
    assert result.daily("tuned").mean() < result.daily("start").mean()


def test_live_advice_takes_in_each_visit_once_however_often_it_is_asked():
    def holds(every_s):
        adviser, found = live.adviser_after(controller=CountsItsVisits(10.0)), {}
        for time in range(0, 761, every_s):
            places = {name: (time - start) / 110 for name, start in (("first", 0), ("second", 300), ("third", 600))}
            buses = [
                live.bus(name, km, f"north{12 + i}") for i, (name, km) in enumerate(places.items()) if 0 <= km <= 6
            ]
            adviser.take(live.read_message(live.message(live.NOW + time, *buses), "feed"))
            found[time] = live.by_vehicle(adviser.advice().advice)
        return found

    often, seldom = holds(20), holds(40)
    # Each bus in turn is on its way to the third stop.
    for found in (often, seldom):
        seen = [found[time][name]["hold_s"] for time, name in ((160, "first"), (440, "second"), (760, "third"))]
        assert seen == pytest.approx([10, 20, 30], abs=0.5)


class Careless(tj.Controller):
    first: object
    answer: object

    def initial_memory(self, network):
        return self.first

    def decide_with_memory(self, observation, memory):
        return self.answer(memory)


@pytest.mark.parametrize(
    ("first", "answer", "message"),
    [
        (0.0, lambda memory: tj.Order(), "Careless.decide_with_memory returned .* a pair"),
        (0.0, lambda memory: (30.0, memory), "as its order; return one such as Order"),
        (0.0, lambda memory: (tj.Order(jnp.zeros(3)), memory), r"hold_s, gave .* \(3,\); give one number"),
        (0.0, lambda memory: (tj.Order(), jnp.zeros(2)), r"shape \(2,\) as memory; return one float32"),
        ({"n": 0}, lambda memory: (tj.Order(), {"n": 0.5}), r"one float32 as memory\['n'\]; return one int32"),
        ((0.0, 0.0), lambda memory: (tj.Order(), [0.0]), "build it as initial_memory does"),
        ({"name": "A"}, lambda memory: (tj.Order(), memory), "initial_memory returned .* str"),
    ],
)
def test_a_wrong_answer_is_named(first, answer, message):
    with pytest.raises(tj.InputError, match=message):
        tj.simulate(tj.Network.of(single_line()), Careless(first, answer), KEY)


def test_a_controller_that_gives_no_orders_is_refused():
    class Idle(tj.Controller):
        pass

    with pytest.raises(TypeError, match="write its decide or its decide_with_memory"):
        Idle()
