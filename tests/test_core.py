"""The pure simulator and the environment, against `compare` and against differences."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import transitjax as tj
from tests import any_rule, service
from tests.any_rule import Always
from tests.networks import DAYS, line, single_line, two_lines
from transitjax.simulator.setting import Setting

KEYS = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(DAYS))


@jax.jit
def days(network, demand):
    rule = Always(hold_s=12.0, speed_change_kmh=-1.0)
    return jax.vmap(lambda key: tj.simulate(network.scaled(demand=demand), rule, key))(KEYS)


@pytest.mark.parametrize("demand", [1.0, 1.3])
def test_simulate_gives_the_days_of_compare(demand):
    found = days(tj.Network.of(two_lines()), demand)
    wanted = any_rule.run(two_lines().scaled(demand=demand), Always(hold_s=12.0, speed_change_kmh=-1.0)).replications
    for name, values in found._asdict().items():
        # Scaling an array leaves the counted passengers where they were in time, a few seconds from the scenario's.
        np.testing.assert_allclose(
            values.mean(), wanted[name].mean(), rtol=2e-3 if demand != 1 else 1e-5, atol=1e-3, err_msg=name
        )
    assert demand != 1 or np.allclose(found.weighted_s, wanted["weighted_s"], rtol=1e-4)


def test_scaling_the_arrays_equals_scaling_the_scenario():
    scenario, factors = service.network(), {"demand": 1.4, "running_time": 0.9, "spread": 0.5}
    scaled = jax.jit(lambda network, factors: network.scaled(**factors))(tj.Network.of(scenario, room=1), factors)

    def tables(setting):
        network = setting.network
        by_stop = network.stops.data[:, :4], network.factors[:, :4]
        return *by_stop, network.ridership, network.partners, network.usual_riders, setting.world.passengers.pieces

    pairs = (jax.tree.leaves(tables(each)) for each in (scaled._setting, Setting.of(scenario.scaled(**factors))))
    for found, built in zip(*pairs, strict=True):
        np.testing.assert_allclose(found, built, rtol=1e-4, atol=1e-2)


def test_a_day_that_needs_more_room_is_not_a_number():
    crowded_road = two_lines(lines=[line("A", sd_s=25, dispatch_sd_s=3600), line("B", offset_s=60)], walk_s=20)
    assert np.isnan(days(tj.Network.of(crowded_road), 1.0).weighted_s).any()


@pytest.mark.parametrize("controller", [tj.Linear(), tj.Policy()], ids=["linear", "policy"])
def test_a_controller_may_be_an_argument_of_a_jitted_function(controller):
    assert jax.eval_shape(tj.simulate, tj.Network.of(single_line()), controller, KEYS[0]).weighted_s.shape == ()


@pytest.mark.slow
def test_the_gradient_by_demand_and_by_a_rules_number_equals_differences():
    network = tj.Network.of(single_line())

    def score(x):
        rule = tj.ForwardHeadway(slack_s=20 * x[1])
        return jax.vmap(lambda key: tj.simulate(network.scaled(demand=x[0]), rule, key).weighted_s)(KEYS).mean()

    both = jax.jit(jax.value_and_grad(score))
    differences = [(both(1 + step)[0] - both(1 - step)[0]) / 0.4 for step in 0.2 * np.eye(2)]
    np.testing.assert_allclose(both(np.ones(2))[1], differences, rtol=0.15)


@pytest.fixture(scope="module")
def played():
    env = tj.Env(two_lines())

    @jax.jit
    def play(action):
        def step(state, _):
            seen, state, *rest = env.step(None, state, action)
            return state, (seen, *rest)

        return jax.vmap(lambda key: jax.lax.scan(step, env.reset(key)[1], length=env.max_steps))(KEYS)

    return play


@pytest.mark.parametrize(
    ("action", "rule"), [((0, 0), "none"), ((0.4, -0.2), Always(12.0, -1.0)), ((-1, 1), "fastest")]
)
def test_a_days_rewards_add_up_to_the_score_that_compare_gives(played, action, rule):
    state, (seen, rewards, done, info) = played(jnp.array(action, float))
    result = any_rule.run(two_lines(), rule)
    np.testing.assert_allclose(info["weighted_s"][:, -1], result.replications["weighted_s"], rtol=1e-4)
    np.testing.assert_allclose(-rewards.sum(axis=1), result.replications["weighted_s"], rtol=1e-4)
    visits = result.trajectories.height
    assert np.all(state.time == visits) and not done[:, visits - 2].any() and done[:, visits - 1 :].all()
    assert not rewards[:, visits:].any() and np.abs(rewards).max() < 0.12 * info["weighted_s"][0, -1]
    assert np.abs(seen).max() <= 4 and seen.shape[-1] == len(tj.Env.feature_names)


def test_the_features_are_what_the_visits_show(played):
    _, (seen, _, _, info) = played(jnp.zeros(2))
    visits = any_rule.run(two_lines()).trajectories.sort("arrival_s")
    arrivals = visits.filter(line="A", sequence=2)["arrival_s"].to_numpy()
    here = (info["line"][0] == 0) & (info["stop"][0] == 1)
    gap, progress = (seen[0, here, tj.Env.feature_names.index(name)] for name in ("gap_ahead", "progress"))
    np.testing.assert_allclose(gap[1:], np.diff(arrivals) / 300 - 1, atol=1e-4)
    assert np.all(progress == 0.25)


@pytest.mark.slow
def test_a_step_has_a_gradient_where_nobody_changes_lines():
    env = tj.Env(single_line())

    def rewards(hold):
        def step(state, _):
            return env.step(None, state, jnp.stack([hold, 0.0]))[1:3]

        return jax.vmap(lambda key: jax.lax.scan(step, env.reset(key)[1], length=env.max_steps)[1].sum())(KEYS).mean()

    value_and_slope = jax.jit(jax.value_and_grad(rewards))
    (low, _), (_, slope), (high, _) = map(value_and_slope, (0.3, 0.5, 0.7))
    assert float(slope) == pytest.approx(float(high - low) / 0.4, rel=0.15) and slope < -1


def test_spaces_have_a_type_and_a_traced_factor_that_is_not_positive_gives_nan():
    network = tj.Network.of(single_line())
    assert tj.Env(network).action_space().dtype == tj.Env(network).observation_space().dtype == np.float32
    scores = jax.vmap(lambda factor: tj.simulate(network.scaled(demand=factor), "none", KEYS[0]).weighted_s)
    assert np.isnan(scores(jnp.array([-1.0, 0.0, 1.0]))).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda network: tj.simulate("crowded", "none", KEYS[0]), "Network.of"),
        (lambda network: tj.simulate(network, "none", KEYS), "jax.vmap"),
        (lambda network: network.scaled(demand=-1), "demand is -1"),
        (lambda network: network.scaled(spread=np.ones(3)), "jax.vmap"),
        (lambda network: tj.Env(network).step(None, None, 0.5), "two numbers"),
    ],
)
def test_bad_calls_are_refused(call, message):
    with pytest.raises(tj.InputError, match=message):
        call(tj.Network.of(single_line()))


def test_every_public_name_is_in_the_stub_and_the_reference(request):
    stub = (request.config.rootpath / "transitjax" / "__init__.pyi").read_text()
    listed = stub.partition("__all__")[2]
    reference = (request.config.rootpath / "docs" / "api.md").read_text()
    for name in tj.__all__:
        assert getattr(tj, name).__name__ == name and f'"{name}"' in listed and f"`{name}" in reference, name


def test_help_imports_no_jax():
    code = "import sys, transitjax.cli; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
