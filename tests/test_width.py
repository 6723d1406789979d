"""A step that takes many events gives the days that one event a step gives."""

import dataclasses
import functools
import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import transitjax as tj
from benchmarks.networks import replicated
from tests import networks
from tests.tangles import tangles
from tests.test_devices import force_gpu_form
from transitjax.control.splitting import rejoined, split_controller
from transitjax.execution import gradient, layout
from transitjax.execution.width import events_together
from transitjax.numerics.compiler import compiler_options
from transitjax.numerics.extremes import maximum, smallest
from transitjax.numerics.indexing import put
from transitjax.numerics.packing import first_true
from transitjax.passengers import queues
from transitjax.scenario.arrays import claims
from transitjax.scenario.arrays.width import Size, smaller_sizes
from transitjax.simulator import independent, turns
from transitjax.simulator.day import whole_day, whole_tally
from transitjax.simulator.draws import Luck
from transitjax.simulator.events import Due
from transitjax.simulator.setting import Setting

pytestmark = pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")
# Few enough that slots are handed on, and that some steps have more candidates than lanes.
SLOTS, WIDTH, DAYS = 8, 8, 12


@pytest.fixture
def doubles():
    """In single precision, rounding now and then turns a draw, and the rest of that day then differs."""
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def _days(setting, arrays, rest):
    def day(number):
        with rejoined(arrays, rest) as controller:
            # The first day has no noise, and so the most ties.
            return whole_day(setting, controller, Luck.of_day(0, number, number > 0), keep_visits=True)

    return jax.lax.map(day, jnp.arange(DAYS))


@functools.cache
def _program(_):
    """Each name has programs of its own, so that one which was traced with a rule left out is never reused."""
    return jax.jit(lambda *arguments: _days(*arguments), static_argnums=2, compiler_options=compiler_options())


def days(scenario, controller, widen=lambda setting: setting, program="usual"):
    setting = Setting.of(scenario).padded(spare_lines=False)
    setting = setting._replace(network=dataclasses.replace(setting.network, buses=SLOTS))
    return jax.device_get(_program(program)(widen(setting), *split_controller(controller)))


def against_one_by_one(controller, latency_s=0, widen=lambda setting: setting.widened(WIDTH), program="usual"):
    """The numbers of days that differ and that were compared, and the events that a wide step took on average."""
    controller = tj.load_controller(controller) if isinstance(controller, str) else controller
    differing = compared = events = steps = 0
    for scenario in tangles(latency_s):
        narrow, wide = days(scenario, controller), days(scenario, controller, widen, program)
        sound = ~np.any(narrow.shortage, axis=0)
        if controller._solves:
            # Where buses tie, a solve can turn on the last digit, and two events at once round differently from one.
            sound &= _agree(narrow, days(scenario, _nudged(controller)))
        same = (np.any(wide.shortage, axis=0) == np.any(narrow.shortage, axis=0)) & (~sound | _agree(narrow, wide))
        differing, compared = differing + np.sum(~same), compared + sound.sum()
        events, steps = events + narrow.totals.counts[:, 0].sum(), steps + wide.totals.counts[:, 0].sum()
    return differing, compared, events / steps


def _agree(first, second):
    """Whether each day is the same in both."""
    pairs = zip(_outcomes(first), _outcomes(second), strict=True)
    return np.all([np.isclose(a, b, rtol=1e-7, atol=1e-4).reshape(DAYS, -1).all(axis=1) for a, b in pairs], axis=0)


def _nudged(controller):
    """With its numbers changed by about as much as rounding would."""
    return jax.tree.map(lambda leaf: leaf * (1 + 1e-15) if eqx.is_inexact_array_like(leaf) else leaf, controller)


def _outcomes(outcome):
    """Every visit's row, every sum, and every count but that of the steps."""
    return jax.tree.leaves(outcome.totals._replace(counts=outcome.totals.counts[:, 1:]))


def assert_exact(*arguments, together, **options):
    differing, compared, events_per_step = against_one_by_one(*arguments, **options)
    assert differing == 0 and compared > 60
    assert events_per_step > together


def test_a_wide_step_finds_the_same_visits_on_tangled_networks(doubles):
    assert_exact("timetable:fastest=true,early=true", together=1.5)


@pytest.mark.parametrize("claim", ["queue", "connection", "shared link", "line's next trips"])
def test_without_any_one_claim_some_days_differ(doubles, monkeypatch, claim):
    def the_others(*arrays, everything=claims.things_touched):
        return {kind: pairs for kind, pairs in everything(*arrays).items() if kind != claim}

    monkeypatch.setattr(claims, "things_touched", the_others)
    assert against_one_by_one("timetable:fastest=true,early=true")[0] > 0


class Nosy(tj.Controller):
    """It holds by when a bus last reached the second stop of the next line."""

    def decide(self, observation):
        other = observation.last_arrival((observation.line + 1) % 4, jnp.asarray(1))
        return tj.Order(hold_s=jnp.clip(20 - (observation.now - other) / 3, 0, 20))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("controller", "latency_s", "together"),
    [
        ("linear", 30, 1.3),
        ("linear", 0, 0.99),
        ("forward-headway:capped=true", 0, 1.5),
        (Nosy(), 0, 0.99),
        (Nosy(), 30, 1.3),
    ],
)
def test_a_controller_sees_what_it_would_have_seen(doubles, controller, latency_s, together):
    assert_exact(controller, latency_s, together=together)


@pytest.mark.slow
def test_an_optimiser_is_spared_the_events_that_take_no_order(doubles):
    for spec in ("mpc-terminal", "mpc-terminal:speed=false"):
        assert_exact(spec, 30, widen=lambda setting: setting.widened(WIDTH, at_once=2), together=1.3)


@pytest.mark.slow
def test_small_stops_may_take_cheaper_turns_and_odd_events_the_next_step(doubles, monkeypatch):
    monkeypatch.setattr(turns, "_FEWEST_TURNS", 1)

    def by_size(setting):
        width, passengers = setting.widened(WIDTH).width, setting.world.passengers
        members = np.sum(passengers.members.all.queue != passengers.members.all.queue.max(), axis=-1)
        kinds = np.where(members > 2, 0, np.where(passengers.transfers.rows > 0, 1, 2)).astype(np.int32)
        sizes = Size.of(passengers, 2, 2), Size.of(passengers, 2, 0)
        assert set(kinds.ravel()) == {0, 1, 2} and passengers.transfers.by_call.data.shape[1] == 2
        return setting._replace(width=dataclasses.replace(width, smaller_sizes=sizes, kinds=kinds, at_once=2))

    assert_exact("timetable:fastest=true,early=true", widen=by_size, together=1.5)


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "value"), [("_moves_on", 1e6), ("_overwriting", independent._Overwriting())])
def test_without_either_look_ahead_some_days_differ(doubles, monkeypatch, rule, value):
    monkeypatch.setattr(independent, rule, lambda *_, **__: value)
    assert against_one_by_one("linear", 30, program=rule)[0] > 0


def test_every_call_fits_the_sizes_that_it_is_given():
    hub = [networks.transfer("A", "B", 5, walk_s) for walk_s in range(12)]
    setting = Setting.of(networks.two_lines().replace(demand=[*networks.every_pair("A", 5), *hub]))
    passengers = setting.world.passengers
    (size, *_), kinds = smaller_sizes(setting.network, passengers)
    assert size.connections is None
    np.testing.assert_array_equal(kinds == 0, passengers.transfers.rows > 0)
    assert smaller_sizes(*(plain := Setting.of(networks.single_line()))[:1], plain.world.passengers)[0] == ()


@pytest.mark.parametrize(("events", "kept"), [(5, 5), (23, 23), (24, 24), (31, 24), (42, 40)])
def test_a_long_step_leaves_its_latest_events_out_to_fill_whole_turns(events, kept):
    seconds = np.append(0, np.random.default_rng(0).permutation(np.arange(1, 64))).astype(np.float32)
    due = Due(real=seconds < events, line=np.zeros(64, int), trip=np.zeros(64, int))
    np.testing.assert_array_equal(turns.in_full_turns(due, 3600 + seconds, at_once=8).real, seconds < kept)


@pytest.mark.parametrize("add", [False, True])
def test_several_rows_are_written_in_their_places_and_one_off_the_grid_nowhere(add):
    lines, stops, wanted = np.array([0, 2, 1, 1, 3, 2]), np.array([3, 0, 4, -1, 0, 2]), np.arange(6) < 5
    rows, expected = np.arange(30.0).reshape(6, 5), np.ones((3, 4, 5))
    expected[lines[:2], stops[:2]] = rows[:2] + add
    np.testing.assert_array_equal(put(jnp.ones((3, 4, 5)), (lines, stops), rows, where=wanted, add=add), expected)


@pytest.mark.parametrize("share", [0, 0.03, 0.5, 1])
def test_the_first_true_flags_are_numpys(share):
    flags = np.random.default_rng(0).random(333) < share
    found, expected = np.asarray(jax.jit(first_true, static_argnums=1)(flags, 40)), np.flatnonzero(flags)[:40]
    np.testing.assert_array_equal(found[: len(expected)], expected)
    assert (found[len(expected) :] >= len(flags)).all()


@pytest.mark.parametrize("length", [20, 64, 320])
def test_the_smallest_values_are_numpys_even_where_they_tie(length):
    values = np.random.default_rng(0).integers(-length // 9, length, (50, length)).astype(np.float32)
    np.testing.assert_array_equal(np.transpose(smallest(jnp.asarray(values), 2)), np.sort(values)[:, :2])
    np.testing.assert_array_equal(maximum(jnp.asarray(values / 7)), np.max(values / 7, axis=1))


@pytest.mark.slow
def test_the_short_cuts_for_a_citys_tables_change_no_day_and_no_slope(doubles, monkeypatch):
    def found(slots):
        setting, rule = Setting.of(tangles(30)[1]).with_room(buses=slots), tj.Linear()

        def sums(scale):
            scaled = jax.tree.map(lambda leaf: leaf * scale if eqx.is_inexact_array_like(leaf) else leaf, rule)
            return whole_tally(whole_day(setting, scaled, Luck.of_day(0, 1)))

        return np.array(jax.jit(lambda: jax.jvp(sums, (1.0,), (1.0,)), compiler_options=compiler_options())())

    usual = found(16)
    monkeypatch.setattr(queues, "_FITS_THE_CACHE", 0)
    np.testing.assert_allclose(found(64), usual, rtol=1e-6, atol=1e-6)
    assert np.count_nonzero(usual[1]) > 10


def test_the_width_follows_the_network_the_controller_and_the_device(monkeypatch):
    def width(scenario, spec, days):
        options = {"device": "auto", "chunk": None, "events_per_step": None, "keep_visits": False}
        return layout.lay_out(Setting.of(scenario), tj.load_controller(spec), days=days, **options).width

    metronit = tj.load_scenario("metronit")
    assert events_together(Setting.of(metronit), Nosy()) == 1
    assert width(metronit, "timetable", 32) == 1 < width(replicated(metronit, 4), "timetable", 32)
    on_cpu = width(replicated(metronit, 10), "timetable", 32)
    force_gpu_form(monkeypatch)
    assert width(replicated(metronit, 10), "timetable", 32) > on_cpu
    assert width(metronit, "timetable", 32) >= 16 > width(metronit, "timetable", 2048) > 1
    assert width(metronit, "timetable", 32_768) == width(metronit, "mpc", 32) == 1


@pytest.mark.slow
def test_the_command_takes_a_width_and_reports_the_steps(cli):
    def run(*width):
        code, out, err = cli("compare", "metronit", "-c", "timetable", "-n", 4, "--json", *width)
        return (json.loads(out)["controllers"]["timetable"], code) if out else (err, code)

    (narrow, _), (wide, _) = run("--events-per-step", 1), run("--events-per-step", 16)
    assert wide["weighted_s"] == pytest.approx(narrow["weighted_s"], rel=1e-3)
    assert wide["run"]["visits"] == narrow["run"]["visits"] and wide["run"]["steps"] < narrow["run"]["steps"] / 9
    message, code = run("--events-per-step", 0)
    assert code == 2 and "events_per_step" in message


@pytest.mark.slow
def test_a_gradient_is_the_same_at_any_width_even_if_its_steps_were_underestimated(doubles, monkeypatch):
    setting = Setting.of(tangles(30)[0])
    levers = gradient.Levers({}, {"run_mean": np.ones(setting.network.shape)})

    def found():
        scores, slopes, _ = gradient.score_gradients(setting, tj.EvenHeadway(), levers, seed=0, first=0, replications=2)
        return np.append(scores, slopes.stops["run_mean"])

    narrow = found()
    monkeypatch.setattr(gradient, "_width", lambda *_: WIDTH)
    monkeypatch.setattr(gradient, "events_together", lambda *_: WIDTH)
    np.testing.assert_allclose(found(), narrow, rtol=1e-6, atol=1e-6)
    assert np.count_nonzero(narrow) > 20


@pytest.mark.slow
def test_simulate_takes_a_width_under_vmap_and_jvp(doubles):
    def found(width):
        network, keys = tj.Network.of(tangles()[0], events_per_step=width), jax.random.split(jax.random.key(0), 3)

        def scores(demand):
            return jax.vmap(lambda key: tj.simulate(network.scaled(demand=demand), "timetable", key).weighted_s)(keys)

        return np.array(jax.jvp(scores, (1.0,), (1.0,)))

    np.testing.assert_allclose(found(WIDTH), narrow := found(1), rtol=1e-6)
    assert np.all(narrow != 0)
