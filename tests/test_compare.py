"""`compare`, from the command line and from Python, and what it saves."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import transitjax as tj
from tests import networks, reference
from tests.test_agreement import disagreements

STORED = Path(__file__).parent / "stored" / "comparison-1"
KEYS = [
    *("passengers", "riding_s", "dwell_s", "holding_s", "waiting_s", "transfer_s", "denied_s", "weighted_s"),
    *("change_pct", "denied_passengers", "wait_per_transfer_s", "wait_per_denied_s"),
    *("on_time_pct", "early_pct", "late_pct", "trip_s", "headway_sd_s"),
    *("start_delay_s", "excess_wait_s", "bunched_pct", "big_gap_pct"),
    *("holds_per_trip", "hold_s_per_trip", "vehicle_hours", "stranded_passengers"),
    *("layover_s", "short_layover_pct", "shared_excess_wait_s", "shared_bunched_pct", "shared_big_gap_pct"),
    *("on_time_timepoints_pct", "walking_s"),
]
# The options under which the command shares the program of `networks.run`.
BATCH = ("--replications", networks.DAYS, "--chunk", networks.DAYS, "--trajectories", 1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("compare") / "scenario"
    tj.save_scenario(networks.single_line(), path)
    return path


@pytest.fixture(scope="module")
def result():
    return networks.run(networks.single_line(), ["none", "fastest"], replications=70, seed=3)


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_json(cli, folder):
    code, out, err = cli("compare", folder, "-c", "fastest", "-c", "none", "--json", *BATCH)
    controllers = strict_json(out)["controllers"]
    assert code == 0 and "64/64" in err
    assert list(controllers) == ["fastest", "none"]
    for figures in controllers.values():
        run = figures.pop("run")
        assert list(figures) == KEYS and all(list(figure) == ["mean", "ci95"] for figure in figures.values())
        assert figures["wait_per_transfer_s"] == figures["wait_per_denied_s"] == {"mean": None, "ci95": None}
        assert run["visits"] > 64 * 36 * 7 and run["solves"] == run["unconverged"] == 0
        assert min(run["compile_s"], run["wall_s"], run["cpu_s"]) > 0
    assert controllers["fastest"]["change_pct"] == {"mean": 0, "ci95": 0}
    assert controllers["none"]["change_pct"]["mean"] > 1


def test_the_table_and_the_saved_folder(cli, folder, tmp_path, result):
    command = "compare", folder, "-c", "none", "-c", "fastest", *BATCH, "-n", 70, "--seed", 3
    code, out, _ = cli(*command, "--out", tmp_path / "out")
    assert code == 0 and out.startswith("fastest is best") and "Riding" not in out
    assert cli(*command, "--all-figures")[:2] == (0, f"{result}\n") and "Riding" in str(result)
    assert f"{result.replications['waiting_s'][:70].mean():.1f} ±" in out
    saved = tj.load_comparison(tmp_path / "out")
    assert (saved.scenario, saved.seed, saved.summary()) == (result.scenario, 3, result.summary())
    for table in ("replications", "stops", "lines", "trajectories"):
        assert_frame_equal(getattr(saved, table), getattr(result, table), check_dtypes=False)


def test_results_are_not_overwritten_unasked(cli, folder, tmp_path):
    (tmp_path / "summary.json").write_text("mine")
    arguments = ("compare", folder, "-c", "none", *BATCH, "--out", tmp_path)
    code, out, err = cli(*arguments)
    assert (code, out) == (2, "") and "--overwrite" in err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert cli(*arguments, "--overwrite")[0] == 0
    assert list(tj.load_comparison(tmp_path).runs) == ["none"]


def test_intervals_are_students_and_the_change_is_paired(result):
    none, fastest = (rows["weighted_s"].to_numpy() for rows in result.replications.partition_by("controller"))
    summary = result.summary()["fastest"]
    low, high = stats.ttest_1samp(fastest, 0).confidence_interval()
    assert summary["weighted_s"] == pytest.approx(((low + high) / 2, (high - low) / 2))
    low, high = stats.ttest_rel(fastest, none).confidence_interval() / none.mean() * 100
    assert summary["change_pct"].mean == pytest.approx((low + high) / 2)
    # The baseline's own error counts too, which a paired t-test leaves out.
    resampled = stats.bootstrap(
        (fastest, none), lambda a, b, axis: 100 * a.mean(axis) / b.mean(axis), paired=True, rng=0
    ).standard_error
    assert summary["change_pct"].ci95 == pytest.approx(2 * resampled, rel=0.05)


def test_a_seed_gives_the_same_days_whatever_the_chunk_or_the_devices(result):
    # One at a time on one device, against 32 at a time on each of two.
    alone = networks.run(networks.single_line(), ["none", "fastest"], replications=70, seed=3, chunk=1)
    for table in ("replications", "stops", "trajectories"):
        assert_frame_equal(getattr(alone, table), getattr(result, table), rel_tol=1e-3, abs_tol=0.05)
    assert result.replications["weighted_s"].n_unique() == 140
    other = networks.run(networks.single_line(), seed=4).replications["weighted_s"]
    assert not other.is_in(result.replications["weighted_s"].to_list()).any()


def test_one_replication_has_no_interval():
    figures = networks.run(networks.single_line(), replications=1, chunk=1).to_dict()["controllers"]["none"]
    assert figures["waiting_s"]["mean"] > 0 and {figures[key]["ci95"] for key in KEYS} == {None}


def test_a_day_without_passengers_has_no_figures_per_passenger(tmp_path):
    empty = networks.run(networks.single_line(per_hour=1e-9))
    empty.save(tmp_path / "out")
    figures = strict_json((tmp_path / "out" / "summary.json").read_text())["controllers"]["none"]
    assert figures["passengers"]["mean"] == 0 and figures["weighted_s"]["mean"] is None
    assert str(tj.load_comparison(tmp_path / "out")) == str(empty)


def test_a_line_without_transfers_or_periods_agrees_with_the_reference(result):
    theirs = reference.replicate(networks.single_line(), replications=12)
    assert disagreements(result.replications.filter(pl.col("controller") == "none"), theirs) == {}


def test_figures_by_stop_and_by_day_follow_from_the_visits():
    result = networks.run(networks.single_line(), trajectories=networks.DAYS)
    gap = pl.col("arrival_s").diff().over("replication", "sequence")
    visits = result.trajectories.sort("arrival_s").with_columns(gap=gap).filter("measured")
    by_day_and_stop = visits.group_by("replication", "sequence").agg(
        pl.col("boarded", "load", "arrival_s").mean(), headway_s=pl.col("gap").mean(), headway_sd_s=pl.col("gap").std(0)
    )
    by_stop = by_day_and_stop.group_by("sequence").mean().sort("sequence")
    for name in ("boarded", "load", "headway_s", "headway_sd_s"):
        np.testing.assert_allclose(result.stops[name], by_stop[name], atol=0.01)
    np.testing.assert_allclose(result.stops["elapsed_s"], by_stop["arrival_s"] - by_stop["arrival_s"][0], atol=0.01)
    by_day = by_day_and_stop.group_by("replication").agg(pl.col("headway_sd_s").mean(), pl.col("boarded").sum() * 36)
    np.testing.assert_allclose(result.replications["headway_sd_s"], by_day.sort("replication")["headway_sd_s"], 1e-4)
    # Passengers are counted by the clock and boardings by the trip, so the two differ at the window's edges.
    assert result.replications["passengers"].mean() == pytest.approx(by_day["boarded"].mean(), rel=0.005)
    gaps = visits.group_by("replication", "sequence").agg(wait=(pl.col("gap") ** 2).sum() / pl.col("gap").sum() / 2)
    excess = gaps.group_by("replication").mean().sort("replication")["wait"] - networks.HEADWAY / 2
    np.testing.assert_allclose(result.replications["excess_wait_s"], excess, atol=0.01)
    bunched = visits.group_by("replication").agg(100 * (pl.col("gap") < networks.HEADWAY / 4).mean())
    np.testing.assert_allclose(result.replications["bunched_pct"], bunched.sort("replication").to_series(1), atol=0.01)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["-c", "even-hedway"], ["even-hedway", "did you mean even-headway"]),
        (["-c", "even-headway:alfa=1"], ["even-headway", "alfa", "alpha"]),
        (["-c", "none:alpha=1"], ["none", "alpha", "takes none"]),
        (["-c", "even-headway:alpha=-1"], ["alpha", "from 0 to 2"]),
        (["-c", "even-headway:alpha=nan"], ["alpha", "from 0 to 2"]),
        (["-c", "even-headway:alpha=high"], ["alpha", "give a number"]),
        (["-c", "even-headway:alpha"], ["alpha", "key=value"]),
        (["-c", "schedule:capped=maybe"], ["capped", "true or false"]),
        (["-c", "none", "-c", "none"], ["none", "give it once"]),
        (["-c", "none", "--replications", "0"], ["replications", "from 1 to"]),
        (["-c", "none", "--replications", "1000001"], ["replications", "1,000,000"]),
        (["-c", "none", "--seed", "-1"], ["seed", "from 0 to"]),
        (["-c", "none", "--chunk", "0"], ["chunk", "from 1 to"]),
    ],
)
def test_a_bad_option_is_named_with_its_remedy(cli, folder, tmp_path, arguments, words):
    code, out, err = cli("compare", folder, *arguments, "--out", tmp_path / "out")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert all(word in err for word in words), err
    assert not list(tmp_path.iterdir())


def test_help_imports_no_jax():
    command = [sys.executable, "-X", "importtime", "-m", "transitjax", "--help"]
    ended = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {row.rpartition("|")[2].strip() for row in ended.stderr.splitlines()}
    assert "compare" in ended.stdout and "typer" in imported and "jax" not in imported


def test_a_comparison_saved_in_format_1_still_opens():
    stored = tj.load_comparison(STORED)
    then = json.loads((STORED / "summary.json").read_text(encoding="utf-8"))["controllers"]
    assert stored.scenario == tj.load_scenario(STORED.with_name("scenario-1"))
    assert list(stored.runs) == list(then) and stored.trajectories["measured"].any()
    for name, figures in stored.summary().items():
        assert list(figures) == KEYS[:17]
        for key in figures:
            assert figures[key]._asdict() == pytest.approx(then[name][key]), (name, key)


def test_a_saved_comparison_keeps_its_marks_and_wide_intervals_for_rare_days():
    folder = STORED.with_name("comparison-1-few-days")
    stored, then = tj.load_comparison(folder), json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    assert stored.few_days() == then["few_days"] and "stranded_passengers" in then["few_days"]["none"]
    stranded = stored.summary()["none"]["stranded_passengers"]
    assert stranded._asdict() == pytest.approx(then["controllers"]["none"]["stranded_passengers"])
    assert stranded.ci95 > 0 and stored.runs["none"].device == "cpu"


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("summary.json", lambda text: text.replace('"format": 1', '"format": 2'), "upgrade transitjax"),
        ("summary.json", lambda text: text[:200], "not a whole saved comparison"),
        ("scenario.json", lambda text: text.replace("capacity", "places"), "not a whole saved comparison"),
        ("replications.csv", lambda text: "\n".join(text.splitlines()[:-1]), "rows for each controller"),
        ("replications.csv", lambda text: text.replace("riding_s", "riding"), "riding_s"),
    ],
)
def test_a_damaged_comparison_is_refused(tmp_path, name, damage, words):
    path = shutil.copytree(STORED, tmp_path / "copy") / name
    path.write_text(damage(path.read_text(encoding="utf-8-sig")), encoding="utf-8")
    with pytest.raises(tj.InputError, match=words):
        tj.load_comparison(path.parent)


def test_sorting_the_saved_rows_keeps_the_pairs(tmp_path):
    path = shutil.copytree(STORED, tmp_path / "copy") / "replications.csv"
    pl.read_csv(path).sort("passengers", "late_pct", "trip_s").reverse().write_csv(path)
    assert tj.load_comparison(path.parent).summary() == tj.load_comparison(STORED).summary()
