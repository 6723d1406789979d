import tomllib
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest

import transitjax as tj
from benchmarks.gradients import check
from tests.networks import DAYS, crowded, run, single_line, two_lines
from transitjax.control.parameters import parameters
from transitjax.study import tune as tune_module

STORED = Path(__file__).parent / "stored"
SMALL = {"replications": DAYS, "check_replications": DAYS}


@pytest.mark.parametrize("scenario", [two_lines(), crowded()], ids=["transfers", "full buses"])
def test_a_rules_gradient_equals_central_differences(scenario):
    table = check(scenario, tj.ForwardHeadway(alpha=0.5, slack_s=15), 8 * DAYS, chunk=DAYS)
    assert table["agrees"].all(), table
    assert (table["difference"].abs() > 3 * table["difference_ci95"]).all(), "the check must be able to fail"


@pytest.mark.slow
def test_the_optimisers_gradient_equals_central_differences():
    """Away from the defaults, where the score is too flat for a wrong gradient to show."""
    controller = tj.TerminalMPC(buses=2, stops=2, upstream=2, regularity=0.4, holding=2)
    table = check(single_line(), controller, 8 * DAYS, ["regularity", "holding"], step=0.25, chunk=DAYS)
    assert table["agrees"].all(), table
    assert (table["difference"].abs() > 3 * table["difference_ci95"]).all(), "the check must be able to fail"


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
    (tmp_path / "state").write_text('{"format": 1')
    with pytest.raises(tj.InputError, match="delete it"):
        tj.tune(*arguments, **options)


def test_steps_use_fresh_days_and_stay_in_range(monkeypatch):
    firsts, real = [], tune_module.score_gradients
    monkeypatch.setattr(tune_module, "score_gradients", lambda *a, **k: firsts.append(k["first"]) or real(*a, **k))
    result = tj.tune(two_lines(), "forward-headway:alpha=0.05,slack_s=200", steps=3, learning_rate=10, **SMALL)
    assert np.diff(firsts).tolist() == [DAYS, DAYS]
    assert min(firsts) > result.check.replications["replication"].max()
    assert all(low <= value <= high for value, low, high in parameters(result.tried).values())


def test_finding_nothing_better_keeps_the_start():
    no_holds = two_lines(control=tj.ControlLimits(max_hold_share=0))
    result = tj.tune(no_holds, "forward-headway:capped=true", steps=2, **SMALL)
    assert not result.improved
    assert result.controller is result.start
    assert "nothing clearly better" in repr(result)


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
    "spec", ["fastest", "schedule:slack_s=-3,capped=true", "mpc-hold:stops=4", "mpc-terminal:waiting=3"]
)
def test_a_built_in_controller_survives_a_file(spec, tmp_path):
    tj.save_controller(tj.load_controller(spec), tmp_path / "c.toml")
    assert tj.load_controller(str(tmp_path / "c.toml")) == tj.load_controller(spec)


def test_a_file_of_format_1_opens():
    controller = tj.load_controller(STORED / "controller-1.toml")
    assert type(controller) is tj.TerminalMPC
    options = tomllib.loads((STORED / "controller-1.toml").read_text())["options"]
    assert {key: getattr(controller, key) for key in options} == options


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('controller = "mpc"', "format"),
        ('format = 2\ncontroller = "mpc"', "newer than this release"),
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
        ("schedule", {"steps": 0}, "steps is 0"),
    ],
)
def test_bad_tuning_is_refused(spec, options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.tune(two_lines(), spec, **options)
