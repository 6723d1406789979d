import json
import tomllib
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest

import transitjax as tj
from tests.networks import DAYS, HEADWAY, START, crowded, run, single_line, two_lines
from transitjax.control.local import Local, layout_of
from transitjax.control.parameters import Parameter, parameters, with_parameters
from transitjax.execution import devices, gradient
from transitjax.simulator.setting import Setting
from transitjax.study.tune import slopes as slopes_module
from transitjax.study.tune.descent import Descent

STORED = Path(__file__).parent / "stored"
SMALL = {"replications": DAYS, "check_replications": DAYS}


def test_the_command_improves_a_rule_and_writes_a_file_that_compare_takes(cli, tmp_path):
    tj.save_scenario(two_lines(), tmp_path / "two")
    out = tmp_path / "tuned.toml"
    command = ("tune", tmp_path / "two", "-c", "forward-headway", "--out", out, "--steps", 8, "-n", DAYS)
    code, text, progress = cli(*command)
    assert code == 0
    assert "never saw" in text
    assert "steps: 8/8" in progress
    stored = tomllib.loads(out.read_text())
    assert (stored["format"], stored["controller"], stored["notes"]["improved"]) == (1, "forward-headway", True)
    assert stored["notes"]["slopes"] == "gradients"
    assert stored["notes"]["shifted_window"]["change_pct"]["mean"] < -1 and "from 07:30 to 10:30" in text
    assert list(tmp_path.glob("*.unfinished")) == []
    change = tj.compare(two_lines(), ["forward-headway", str(out)], replications=DAYS, seed=5).summary()[str(out)]
    assert change["change_pct"].mean + change["change_pct"].ci95 < -1
    assert cli(*command)[0] == 2, "the file is not overwritten unasked"


def test_interrupted_and_resumed_equals_uninterrupted(tmp_path):
    def interrupt(label, done, total):
        if done == 2:
            raise KeyboardInterrupt

    arguments, options = (two_lines(), "forward-headway"), {"steps": 4, "checkpoint": tmp_path / "state", **SMALL}
    with pytest.raises(KeyboardInterrupt):
        tj.tune(*arguments, **options, progress=interrupt)
    with pytest.raises(tj.InputError, match="another scenario, controller or settings"):
        tj.tune(*arguments, **options, seed=3)
    seen = []
    resumed = tj.tune(*arguments, **options, progress=lambda *report: seen.append(report))
    whole = tj.tune(*arguments, steps=4, **SMALL)
    assert seen[0] == ("steps", 2, 4)
    assert (resumed.scores, resumed.tried) == (whole.scores, whole.tried)
    assert whole.tried != whole.start
    (tmp_path / "state").write_text('{"format": 1')
    with pytest.raises(tj.InputError, match="delete it"):
        tj.tune(*arguments, **options)


def beside_a_cliff(**options):
    return Descent({"x": Parameter(np.zeros(()), -10, 10, 1.0)}, 120, 0.5, **options)


def go_on(descent, steps):
    """The score falls towards x = 1. Just past that it jumps, and has no slope that would lead back."""
    for _ in range(steps):
        x, noise = descent.values["x"], np.random.default_rng(len(descent.scores)).normal(0, 0.1, 8)
        score, slope = ((x - 1) ** 2, 2 * (x - 1)) if x < 1.1 else (9, 0)
        descent.step(score + noise, {"x": np.full(8, slope)})
    return float(descent.values["x"])


def test_a_descent_that_has_gone_astray_turns_back():
    assert go_on(beside_a_cliff(turns_back=False), 120) > 1.1
    assert go_on(beside_a_cliff(), 120) == pytest.approx(1, abs=0.05)


def test_a_descent_resumes_while_astray_and_from_an_earlier_releases_record(tmp_path):
    whole, resumed, older, path = beside_a_cliff(), beside_a_cliff(), beside_a_cliff(), tmp_path / "state"
    astray = go_on(whole, 15)
    whole.save(path, "job")
    resumed.resume(path, "job")
    assert astray > 1.1 > go_on(resumed, 30) == go_on(whole, 30)
    path.write_text(json.dumps({key: kept for key, kept in json.loads(path.read_text()).items() if key != "progress"}))
    older.resume(path, "job")
    assert (older.values["x"], len(older.scores)) == (astray, 15)


def test_steps_use_fresh_days_and_stay_in_range(monkeypatch):
    firsts, real = [], slopes_module.day_gradients
    monkeypatch.setattr(slopes_module, "day_gradients", lambda *a, **k: firsts.append(k["first"]) or real(*a, **k))
    result = tj.tune(two_lines(), "forward-headway:alpha=0.05,slack_s=200", steps=3, learning_rate=10, **SMALL)
    assert np.diff(firsts).tolist() == [DAYS, DAYS]
    assert min(firsts) > result.check.replications["replication"].max()
    assert all(low <= value <= high for value, low, high, _ in parameters(result.tried).values())
    assert result.tried.slack_s < 100 and result.improved


def test_differences_bring_an_optimisers_weight_back_towards_the_scenarios(monkeypatch):
    monkeypatch.setattr(slopes_module, "day_gradients", None)
    result = tj.tune(two_lines(), "mpc:waiting=12", only=["waiting", "denied"], steps=6, slopes="differences", **SMALL)
    assert result.improved and result.controller.waiting < 8


def test_finding_nothing_better_keeps_the_start():
    no_holds = two_lines(control=tj.ControlLimits(max_hold_share=0))
    result = tj.tune(no_holds, "forward-headway:capped=true", steps=2, **SMALL)
    assert not result.improved
    assert result.controller is result.start
    assert "nothing clearly better" in repr(result)


def test_a_price_on_the_command_line_is_the_same_objective_as_a_function(cli, tmp_path):
    """Without slack, this rule only holds the buses that are near their leader. It then costs time to be even."""
    tj.save_scenario(two_lines(), tmp_path / "two")
    spec, out = "forward-headway:alpha=0.1,slack_s=0", tmp_path / "tuned.toml"
    days = ("--steps", 8, "-n", DAYS, "--check-replications", DAYS)
    code, text, _ = cli("tune", tmp_path / "two", "-c", spec, "--out", out, *days, "--excess-wait-price", 50)
    assert code == 0 and "weighted_s + 50 x excess_wait_s" in text
    own = tj.tune(two_lines(), spec, objective=lambda day: day.weighted_s + 50 * day.excess_wait_s, steps=8, **SMALL)
    assert own.improved and own.controller.alpha == pytest.approx(tj.load_controller(out).alpha, rel=0.01)
    before, after = own.check.summary().values()
    assert after["excess_wait_s"].mean < 0.95 * before["excess_wait_s"].mean and after["change_pct"].mean > 0


def test_days_without_a_passenger_do_not_stop_it():
    result = tj.tune(two_lines(per_hour=0.01, a_to_b=0.01, b_to_a=0.01), "forward-headway", steps=2, **SMALL)
    assert (result.check.replications["passengers"] == 0).any() and np.isfinite(result.change).all()


def test_an_objective_need_not_be_a_sum():
    aim = tj.tune(
        two_lines(), "forward-headway", objective=lambda day: (day.hold_s_per_trip - 80) ** 2, steps=20, **SMALL
    )
    before, after = (figures["hold_s_per_trip"].mean for figures in aim.check.summary().values())
    assert abs(before - 80) > 20 and after == pytest.approx(80, abs=5)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda day: jnp.log(-day.weighted_s), "the objective is not finite"),
        (lambda day: day.weighted_s + jnp.sqrt(day.denied_s), "slope is not finite"),
        (lambda day: 3.0, "has no slope"),
        (lambda day: day.on_time_pct < 80, "has no slope"),
        (lambda day: day.denied_s, "has no slope"),
        (lambda day: np.sqrt(day.weighted_s), "no slope that JAX can find"),
        (lambda day: (day.weighted_s, day.on_time_pct), "one number"),
        ("weighted_s", "give a function of a Day"),
    ],
)
def test_an_objective_that_cannot_be_lowered_is_refused(objective, message):
    with pytest.raises(tj.InputError, match=message):
        tj.tune(two_lines(), "forward-headway", objective=objective, **SMALL)


class AtTheEdge(tj.Controller):
    """Holds the trip before the first measured one, which then takes passengers who are counted for the next."""

    hold_s: float = tj.parameter(40.0, 0, 150)

    def decide(self, observation):
        is_that_trip = jnp.abs(observation.planned_start + HEADWAY) < 1
        return tj.Order(hold_s=is_that_trip * (observation.stop == 0) * self.hold_s)


@pytest.mark.slow
def test_a_gain_from_the_windows_edge_is_not_kept():
    result = tj.tune(single_line(), AtTheEdge(), steps=6, slopes="differences", **SMALL)
    assert result.change.mean + result.change.ci95 < 0
    assert not result.improved and result.controller is result.start
    assert "window's edges" in repr(result)


def test_a_gradient_runs_in_batches_that_fit_the_memory(monkeypatch):
    setting, levers, sizes = Setting.of(two_lines()), gradient.Levers({"slack_s": 20.0, "alpha": 0.4}, {}), []

    def lanes_only(_, arguments, **__):
        sizes.append(len(arguments[1][0]))
        raise InterruptedError

    monkeypatch.setattr(gradient, "compiled", lanes_only)
    for memory in (2**40, 2**22, 1):
        monkeypatch.setattr(devices, "usable_memory", lambda memory=memory: memory)
        with pytest.raises(InterruptedError):
            gradient.score_gradients(setting, tj.ForwardHeadway(), levers, seed=0, first=0, replications=DAYS)
    assert DAYS // 2 == sizes[0] > sizes[1] > sizes[2] == 1


class Network(tj.Controller):
    """A user's own module, with a matrix product in it."""

    layers: eqx.nn.MLP
    longest_s: float = tj.parameter(60.0, 0, 60)

    def decide(self, observation):
        gap = (observation.arrival - observation.leader_arrival) / observation.planned_headway
        return tj.Order(hold_s=self.longest_s * jax.nn.sigmoid(self.layers(jnp.stack([gap, observation.load / 50]))))


def network(seed):
    return Network(eqx.nn.MLP(2, "scalar", 4, 1, key=jax.random.key(seed)))


@pytest.mark.slow
def test_a_users_module_is_tuned_saved_and_loaded(tmp_path):
    result = tj.tune(single_line(), network(0), steps=6, **SMALL)
    assert result.improved
    result.save(tmp_path / "mine.toml")
    assert eqx.tree_equal(tj.load_controller(tmp_path / "mine.toml", like=network(1)), result.controller)
    with pytest.raises(tj.InputError, match="like="):
        tj.load_controller(tmp_path / "mine.toml")
    with pytest.raises(tj.InputError, match="built alike"):
        tj.load_controller(tmp_path / "mine.toml", like=tj.Schedule())


@pytest.mark.slow
def test_sensitivities_equal_the_effect_of_the_change():
    base, spec = crowded(), "forward-headway:capped=true,fastest=true"
    table = tj.sensitivities(base, spec, replications=4 * DAYS)
    assert table["gain_s"].is_sorted(descending=True)

    def changed(lever, by):
        if lever == "capacity":
            return base.replace(lines=[line.replace(capacity=round(line.capacity * (1 + by))) for line in base.lines])
        if lever == "running-time spread":
            return base.scaled(spread=1 - by)
        field = {"hold allowance": "max_hold_share", "speed above the mean": "faster_kmh"}[lever]
        return base.replace(control=base.control.replace(**{field: getattr(base.control, field) * (1 + by)}))

    for lever in ("hold allowance", "speed above the mean", "capacity", "running-time spread"):
        less, more = (
            tj.compare(changed(lever, by), [spec], replications=4 * DAYS, chunk=DAYS).replications["weighted_s"].mean()
            for by in (-0.025, 0.025)
        )
        rows = table.filter(lever=lever)
        gain, ci95 = rows.filter(pl.col("line").is_null()).select("gain_s", "ci95").row(0)
        assert gain == pytest.approx(2 * (less - more), abs=0.2 * abs(gain) + 2 * ci95), lever
        if lever != "capacity":
            assert rows.drop_nulls("sequence")["gain_s"].sum() == pytest.approx(gain, rel=1e-3)


@pytest.mark.parametrize(
    "spec", ["fastest", "schedule:slack_s=-3,capped=true", "mpc-hold:stops=4", "mpc-terminal:waiting=3", "linear"]
)
def test_a_built_in_controller_survives_a_file(spec, tmp_path):
    tj.save_controller(tj.load_controller(spec), tmp_path / "c.toml")
    assert tj.load_controller(str(tmp_path / "c.toml")) == tj.load_controller(spec)


def test_a_users_numbers_by_line_survive_a_file(tmp_path):
    local = with_parameters(Local.of(network(0), layout_of(two_lines()), "line"), {"by_line.longest_s": [-5, -9]})
    tj.save_controller(local, tmp_path / "c.toml")
    assert eqx.tree_equal(parameters(tj.load_controller(tmp_path / "c.toml", like=network(1))), parameters(local))


def test_numbers_by_stop_are_stored_used_and_kept_to_their_network(tmp_path):
    shared = tj.load_controller("forward-headway")
    local = with_parameters(
        Local.of(shared, layout_of(two_lines()), "stop"),
        {"by_line.slack_s": [0, 50], "by_stop.slack_s": np.eye(2, 5, 1)},
    )
    tj.save_controller(local, tmp_path / "c.toml")
    loaded = tj.load_controller(tmp_path / "c.toml")
    assert eqx.tree_equal(parameters(loaded), parameters(local))
    visit = {"line": "B", "planned_start_s": START + 60, "sequence": 3, "arrival_s": START + 400}
    seen = tj.observe(two_lines(), [visit])
    assert tj.decide(loaded, seen).hold_s == pytest.approx(tj.decide(shared, seen).hold_s + 51, abs=1e-3)
    with pytest.raises(tj.InputError, match="tuned on other lines"):
        tj.compare(single_line(), {"c": loaded})


@pytest.mark.slow
@pytest.mark.parametrize(("spec", "by"), [("forward-headway", "stop"), ("policy", None)])
def test_many_numbers_are_tuned(spec, by, tmp_path):
    result = tj.tune(two_lines(), spec, by=by, steps=20, **SMALL)
    result.save(tmp_path / "c.toml")
    assert result.improved and eqx.tree_equal(
        parameters(tj.load_controller(tmp_path / "c.toml")), parameters(result.tried)
    )


def test_a_policy_survives_a_file_and_keeps_to_the_limits(tmp_path):
    policy = tj.Policy(width=4, key=jax.random.key(5))
    policy = with_parameters(policy, {"last": np.ones_like(policy.last)})
    tj.save_controller(policy, tmp_path / "c.toml")
    loaded = tj.load_controller(tmp_path / "c.toml")
    assert eqx.tree_equal(loaded, policy) and not eqx.tree_equal(policy.first, tj.Policy(width=4).first)
    visit = {"line": "B", "planned_start_s": START + 60, "sequence": 3, "arrival_s": START + 400}
    assert tj.decide(loaded, tj.observe(two_lines(), [visit]))[:2] == pytest.approx((30, -5))


def test_files_of_format_2_open():
    policy, local = (tj.load_controller(STORED / f"controller-2-{name}.toml") for name in ("policy", "by-stop"))
    for name, controller in {"policy": policy, "by-stop": local}.items():
        for key, values in tomllib.loads((STORED / f"controller-2-{name}.toml").read_text())["parameters"].items():
            np.testing.assert_allclose(parameters(controller)[key].value, values, rtol=1e-6)
    assert policy.width == 2 and local.shared.alpha == 0.9 and local.layout == (("A", 3), ("B", 2))


def test_a_file_of_format_1_opens():
    controller = tj.load_controller(STORED / "controller-1.toml")
    assert type(controller) is tj.TerminalMPC
    options = tomllib.loads((STORED / "controller-1.toml").read_text())["options"]
    assert {key: getattr(controller, key) for key in options} == options


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('controller = "mpc"', "format"),
        ('format = 4\ncontroller = "mpc"', "newer than this release"),
        ('format = 1\ncontroller = "policy"', "parameter first is in only one"),
        ('format = 2\ncontroller = "schedule"\nlines = 3', "number of stops"),
        ('format = 2\ncontroller = "schedule"\nparameters = 3', "no table"),
        ("format = 1", "no controller"),
        ('format = 1\ncontroller = "mpc"\nbuses = 2', r"under \[options\]"),
        ('format = 1\ncontroller = "mpc"\n[options]\nwaiting = nan', "c.toml: controller mpc: waiting is nan"),
        ('format = 1\ncontroller = "mpc"\n[options]\nbuses = [1]', "whole number"),
    ],
)
def test_a_bad_file_is_refused(text, message, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(tj.InputError, match=message):
        run(two_lines(), [str(tmp_path / "c.toml")])


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        ("none", {}, "no numbers to tune"),
        ("schedule", {"only": ["beta"]}, "choose from slack_s"),
        ("schedule", {"slopes": "guesses"}, "give gradients or differences"),
        ("policy", {"slopes": "differences"}, "use gradients"),
        ("schedule", {"steps": 0}, "steps is 0"),
    ],
)
def test_bad_tuning_is_refused(spec, options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.tune(two_lines(), spec, **options)
