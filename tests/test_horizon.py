import jax
import numpy as np
import pytest

from tests.transcription import passenger_seconds, random_case
from transitjax.control.cost_to_go.terms import CostToGo, OtherConnections, OwnDepartures, RestOfTrip
from transitjax.control.mpc.cost import objective, passenger_time
from transitjax.control.mpc.horizon import Actions, Extras, Horizon, Hub, Stops
from transitjax.control.mpc.predict import predict
from transitjax.scenario.arrays.network import Components, DwellTimes

SEEDS = range(12)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def still_on_board(by_destination):
    return np.cumsum(by_destination[..., ::-1], axis=-1)[..., ::-1]


def as_arrays(case):
    stops, hub = np.arange(case.stops), case.hub
    rate, source = case.od.sum(-1), [link[0] for link in case.links]
    ahead = stops[:, None] < np.arange(case.stops + 1)
    staying = (still_on_board(case.od) * ahead / rate[..., None]).transpose(1, 2, 0)
    onward = still_on_board(np.pad(case.onward, ((0, 0), (hub + 1, 0)))) * ahead[hub]
    horizon = Horizon(
        active=(stops[:, None, None] >= case.first.T),
        arrival=case.arrival.T,
        riders=still_on_board(case.riders).T,
        capacity=case.capacity,
        headway=np.full(case.lines, 300.0),
        stops=Stops(rate.T, 0 * rate.T, staying, case.served.T, case.denied.T, case.run.T, case.next_bus + 0 * rate.T),
        dwell=DwellTimes(*np.array([case.door, case.board, case.alight, case.shared])),
        weights=Components(*case.weights),
        hub=Hub(
            aboard=case.riders[source, :, hub].T * case.changing,
            bound_for=(case.od[source, :hub, hub] / rate[source, :hub]).T * case.changing,
            walk=case.walk,
            walking=case.walking[None],
            walking_ready=case.walking_ready[None],
            walking_since=(case.walking_ready - case.walk)[None],
            width=np.full((case.buses + 1, len(source)), case.width),
            denied_changing=np.zeros(case.lines),
            staying=np.stack([staying[hub], onward.T]),
        ),
    )
    return horizon, Actions(case.hold.T * horizon.active, case.run_change.T * horizon.active)


@jax.jit
def evaluate(horizon, actions):
    value, gradient = jax.value_and_grad(objective, 1)(horizon, actions)
    return value, gradient, passenger_time(horizon, actions, predict(horizon, actions))


def test_cost_equals_the_loop_transcription():
    refused = []
    for seed in SEEDS:
        case = random_case(seed)
        value, _, components = evaluate(*as_arrays(case))
        expected, denied = passenger_seconds(case)
        np.testing.assert_allclose(components, expected, rtol=1e-8, atol=1e-6)
        np.testing.assert_allclose(value, case.weights @ expected, rtol=1e-9)
        refused.append(denied)
    assert max(refused) > 20, "some of the cases must fill their buses"


@pytest.mark.parametrize("seed", [0, 1])
def test_gradient_equals_central_differences_of_the_transcription(seed):
    case = random_case(seed)
    horizon, actions = as_arrays(case)
    gradient = evaluate(horizon, actions)[1]
    for name in Actions._fields:
        variables, found = getattr(case, name), np.asarray(getattr(gradient, name))
        for stop, bus, line in np.argwhere(horizon.active):
            values = []
            for step in (1e-4, -2e-4, 1e-4):
                variables[line, bus, stop] += step
                values.append(case.weights @ passenger_seconds(case)[0])
            assert found[stop, bus, line] == pytest.approx((values[0] - values[1]) / 2e-4, rel=1e-5, abs=1e-4)


def test_more_padding_changes_neither_cost_nor_gradient():
    for seed in SEEDS[:4]:
        horizon, actions = as_arrays(random_case(seed))
        hub, stops = horizon.hub, horizon.stops

        def pad(array, *axes, value=7.0):
            return np.pad(array, [(0, int(axis in axes)) for axis in range(array.ndim)], constant_values=value)

        # One more stop and one more bus, full of junk.
        padded = Horizon(
            **vars(horizon)
            | {
                "active": pad(horizon.active, 0, 1, value=False),
                "arrival": pad(horizon.arrival, 0),
                "riders": pad(horizon.riders, 0, 1),
                "stops": Stops(*(pad(field, 0) for field in stops))._replace(staying=pad(stops.staying, 0, 1)),
                "hub": hub._replace(
                    aboard=pad(hub.aboard, 0),
                    width=pad(hub.width, 0, value=hub.width[0, 0]),
                    staying=pad(hub.staying, 1),
                ),
            }
        )
        value, gradient, _ = evaluate(horizon, actions)
        more, longer, _ = evaluate(padded, Actions(*(pad(field, 0, 1) for field in actions)))
        assert float(more) == pytest.approx(float(value), rel=1e-12)
        for short, long in zip(gradient, longer, strict=True):
            np.testing.assert_allclose(long, pad(np.asarray(short), 0, 1, value=0), atol=1e-9)


def test_optional_terms_by_arithmetic():
    """One bus, one stop, no dwell. It carries 20 of 40, takes on 10, and is 120 s late."""
    one = np.ones((1, 1))
    horizon = Horizon(
        active=np.ones((1, 1, 1), bool),
        arrival=0 * one,
        riders=np.full((2, 1, 1), 20.0),
        capacity=np.array([40.0]),
        headway=np.array([300.0]),
        stops=Stops(0.05 * one, 0 * one, np.array([[[0.0], [1]]]), -200 * one, 0 * one, 100 * one, 400 * one),
        dwell=DwellTimes(*np.zeros(4)),
        weights=Components(*np.array([1.0, 1, 1, 2, 2, 2])),
    )
    nothing = Actions(np.zeros((1, 1, 1)), np.zeros((1, 1, 1)))

    def cost(**terms):
        return float(jax.jit(objective)(Horizon(**vars(horizon) | terms), nothing))

    plain = 30 * 100 + 2 * 10 * 100
    assert cost() == pytest.approx(plain)
    assert cost(extras=Extras(3.0, 0.5, np.full((1, 1, 1), -120.0))) == pytest.approx(
        plain + 3 * 120**2 / 60 + 0.5 * 30 * (30 / 40) ** 2 * 100
    )
    # Headways of 200 s and 400 s; 20 passengers wait 200 s on average for the next bus, then ride 100 s.
    stop = np.ones(1)
    own, flat = OwnDepartures(*[0 * stop] * 9, width=stop), RestOfTrip(stop, np.array([-50.0, -20]), 0.0, np.zeros(2))
    later = CostToGo(one, np.array([0.1]), 300 * one, one, 100 * one, one, own, flat)
    usual = plain + 0.1 * 2 * 100**2 + 20 * (2 * 200 + 100)
    assert cost(cost_to_go=later) == pytest.approx(usual)
    assert cost(cost_to_go=later._replace(by_gap=one / 2)) == pytest.approx(usual - 10 * 100 - 20 * 200)
    # It leaves 30 s before its time, 10 s too early to be on time, and 40 s from midway between its neighbours.
    own = own._replace(shared=stop / 10, midway=40 * stop, timed=2 * stop, missing=7 * stop, due=30 * stop)
    own = own._replace(too_early=3 * stop, earliest=10 * stop, too_late=5 * stop, latest=200 * stop)
    assert cost(cost_to_go=later._replace(own=own)) == pytest.approx(usual + 160 + (7 - 2) * 30 + 3 * 10)
    # A slope that rises from -4 to 2 between 50 and 20 s ago, and is level from then on.
    outlook = flat._replace(first_slope=-4.0, bends=np.array([0.2, -0.2]))
    assert cost(cost_to_go=later._replace(rest_of_trip=outlook)) == pytest.approx(usual - 30 + 2 * 20)


def test_a_connection_beyond_the_horizon_costs_what_its_passengers_wait():
    """Five passengers are ready in 30 s. The bus leaves now, or is held, and the next comes 300 s after it."""
    one = np.ones(1)
    connections = OtherConnections(
        one[None], 0 * one[None], -30 * one, width=0.1 * one, slope=5 * one, drop=5 * 300 * one
    )

    def cost(hold):
        return float(connections.cost(hold * one, one))

    assert cost(0) - cost(40) == pytest.approx(5 * 270 - 5 * 10)
    assert cost(20) - cost(0) == pytest.approx(5 * 20)
