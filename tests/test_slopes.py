"""The slopes of a day's figures through `simulate`, in both modes, against central differences on the same days."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import transitjax as tj
from tests.networks import every_pair, line, single_line, transfer, two_lines
from transitjax.simulator.figures import FIGURES, by_name
from transitjax.study.statistics import estimate

pytestmark = pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")

KEYS = jax.random.split(jax.random.key(0), 512)
TOLERANCE = {"weighted_s": 0.15, "on_time_pct": 0.3, "excess_wait_s": 0.3, "vehicle_hours": 0.15}
# The rule's gain and slack, and factors of demand and of running time.
USUAL, STEPS = np.array([0.1, 4.0, 1.0, 1.0]), np.array([0.04, 2.0, 0.1, 0.05])


class KeepBack(tj.Controller):
    gain: float
    slack_s: float

    def decide(self, observation):
        shortfall = observation.planned_headway - (observation.arrival - observation.leader_arrival)
        return tj.Order(hold_s=jnp.clip(self.slack_s + self.gain * shortfall, 0, observation.max_hold))


def figures(network, x, key):
    day = tj.simulate(network.scaled(demand=x[2], running_time=x[3]), KeepBack(x[0], x[1]), key)
    return jnp.stack(list(by_name(day).values()))


@jax.jit
def forward(network, x, direction):
    return jax.vmap(lambda key: jax.jvp(lambda x: figures(network, x, key), (x,), (direction,)))(KEYS)


@jax.jit
def backward(network, prices):
    return jax.vmap(lambda key: jax.grad(lambda x: prices @ figures(network, x, key))(USUAL))(KEYS)


def with_transfers():
    return two_lines(lines=[line("A", sd_s=50), line("B", sd_s=50, offset_s=60)])


def bunching():
    """Buses leave far from their times, boarding is slow, and they pass each other."""
    lines = [line("A", sd_s=60, dispatch_sd_s=120), line("B", sd_s=60, dispatch_sd_s=120, offset_s=60)]
    demand = [*every_pair("A", 60), *every_pair("B", 60), transfer("A", "B", 5), transfer("B", "A", 5)]
    return two_lines(lines=lines, demand=demand, dwell=tj.Dwell(boarding_s=4))


each_network = pytest.mark.parametrize("scenario", [with_transfers, bunching])


def differences(network, lever):
    step = STEPS[lever] * np.eye(len(USUAL))[lever]
    less, more = (forward(network, USUAL + sign * step, step)[0] for sign in (-1, 1))
    return (more - less) / (2 * STEPS[lever])


def assert_agree(slopes, expected, tolerance, name):
    error, size = estimate(slopes - expected), abs(expected.mean())
    assert abs(error.mean) <= tolerance * size + error.ci95, name
    assert size > tolerance * size + estimate(expected).ci95, f"a slope of zero would pass for {name}"


@each_network
def test_forward_mode_agrees_with_differences(scenario):
    network = tj.Network.of(scenario())
    by_slack = ["weighted_s", "on_time_pct", "vehicle_hours", "holds_per_trip", "hold_s_per_trip"]
    checked = {0: ["excess_wait_s"], 1: by_slack, 2: ["weighted_s", "excess_wait_s"], 3: ["riding_s"]}
    for lever, names in checked.items():
        slopes, expected = forward(network, USUAL, np.eye(len(USUAL))[lever])[1], differences(network, lever)
        for name in names:
            place = FIGURES.index(name)
            assert_agree(slopes[:, place], expected[:, place], TOLERANCE.get(name, 0.15), (lever, name))


def test_holding_changes_the_number_of_passengers_by_nothing():
    """A bus that finds nobody would find some if it came later. Without that slope, holding seems to lose people."""
    network, place = tj.Network.of(two_lines(per_hour=2, a_to_b=2, b_to_a=2)), FIGURES.index("passengers")
    by_demand, by_slack = (estimate(forward(network, USUAL, np.eye(4)[lever])[1][:, place]) for lever in (2, 1))
    assert by_demand.mean == pytest.approx(3 * (2 * 10 * 2 + 4), rel=0.02)
    assert abs(by_slack.mean) < 2 * by_slack.ci95


@pytest.mark.slow
@each_network
def test_reverse_mode_gives_the_slopes_of_forward_mode(scenario):
    network = tj.Network.of(scenario())
    slopes = np.stack([forward(network, USUAL, direction)[1] for direction in np.eye(len(USUAL))], axis=-1)
    for name in TOLERANCE:
        place = FIGURES.index(name)
        expected, found = slopes[:, place], backward(network, np.eye(len(FIGURES))[place])
        # Rounding can change a count, and so now and then a whole day.
        same = np.isclose(found, expected, rtol=0.01, atol=0.002 * np.abs(expected).mean(axis=0)).all(axis=1)
        assert expected.any() and same.mean() > 0.9, name


@pytest.mark.parametrize(("example", "most_mb"), [("town", 15), ("metronit", 60)])
@pytest.mark.slow
def test_a_gradient_keeps_little(example, most_mb):
    def kept(network, key):
        return jax.vjp(lambda ahead: tj.simulate(network, tj.Linear(ahead=ahead), key).weighted_s, 0.3)[1]

    arrays = jax.tree.leaves(jax.eval_shape(kept, tj.Network.of(example), KEYS[0]))
    assert 0.1 < sum(each.size * each.dtype.itemsize for each in arrays) / 1e6 < most_mb


def test_a_day_still_unpacks_into_eleven():
    day = jax.jit(lambda day: day)(tj.Day(*range(11), excess_wait_s=20.0, vehicle_hours=30.0))
    weighted_s, *_, on_time_pct = day
    assert (len(day), weighted_s, on_time_pct, len(day._asdict())) == (11, 0, 10, 11)
    for copy in (day._replace(waiting_s=1), pickle.loads(pickle.dumps(day)), jax.tree.map(abs, day)):
        assert (type(copy), copy.excess_wait_s, copy.vehicle_hours) == (tj.Day, 20, 30)
    assert tj.Day._make(day) == tj.Day(**day._asdict()) == tuple(day)


def test_factors_by_line_and_stop_do_what_editing_the_scenario_does():
    def stops(name, **changed):
        return [stop.replace(**changed) if i == 1 else stop for i, stop in enumerate(line(name, sd_s=50).stops)]

    edited = with_transfers().replace(
        lines=[
            line("A", sd_s=50, capacity=20),
            line("B", sd_s=50, offset_s=60).replace(stops=stops("B", run_mean_s=180, run_sd_s=25)),
        ],
        demand=[
            flow.replace(per_hour=2 * flow.per_hour) if (flow.line, flow.origin) == ("B", 2) else flow
            for flow in with_transfers().demand
        ],
        dwell=tj.Dwell(boarding_s=1.25),
    )
    link = np.outer([0, 1], [0, 1, 0, 0, 0])
    scaled = tj.Network.of(with_transfers()).scaled(
        demand=1 + link,
        running_time=1 + link / 2,
        spread=1 - link / 2,
        boarding=0.5,
        capacity=np.outer([0.1, 1], np.ones(5)),
    )
    found, expected, usual = (
        forward(network, USUAL, 0 * USUAL)[0].mean(axis=0)
        for network in (scaled, tj.Network.of(edited), tj.Network.of(with_transfers()))
    )
    np.testing.assert_allclose(found, expected, rtol=0.02)
    assert not np.isclose(usual, expected, rtol=0.02)[:4].any()


@pytest.mark.slow
def test_boarding_may_be_slower_at_one_stop():
    network, factors = tj.Network.of(single_line(control=tj.ControlLimits(max_hold_share=0))), np.ones((1, 7))

    def hours(factors):
        return jax.vmap(lambda key: tj.simulate(network.scaled(boarding=factors), "none", key).vehicle_hours)(
            KEYS
        ).mean()

    slopes = jax.jit(jax.jacfwd(hours))(factors)[0]
    # In three hours, 30 an hour board for each later stop, and take 2.5 s each.
    np.testing.assert_allclose(slopes, 3 * 30 * np.arange(6, -1, -1) * 2.5 / 3600, rtol=0.05)


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ({"capacity": np.ones((2, 6))}, r"give one number, or \(2, 5\)"),
        ({"boarding": 1 - np.eye(2, 5, 3)}, r"boarding\[0, 3\] is 0; give a number above 0"),
        ({"demand": np.full((2, 5), np.nan)}, r"demand\[0, 0\] is nan"),
    ],
)
def test_bad_factors_are_refused(factors, message):
    with pytest.raises(tj.InputError, match=message):
        tj.Network.of(two_lines()).scaled(**factors)
