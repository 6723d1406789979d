import errno
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import transitjax as tj
from tests import networks
from tests.browser import NARROW, browser, overflow, visit  # noqa: F401
from tests.studies import BASELINE, CHUNKS, HOLDING, STUDY, assert_same_results, chunks, write_study
from transitjax.report.sweep_page import headline
from transitjax.study.sweep import folder as sweep_folder
from transitjax.study.sweep.winners import Winner, who_wins_where, winners

STORED = Path(__file__).parent / "stored" / "sweep-1"
HEAD = 'format = 1\nscenario = "network"\nreplications = 4\ncontrollers = ["even-headway"]\n'


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """An uninterrupted sweep: its folder and its result."""
    folder = tmp_path_factory.mktemp("whole")
    return folder / "out", tj.sweep(write_study(folder), folder / "out")


@pytest.fixture
def copied(whole, tmp_path):
    """The study and its finished results, in another place."""
    shutil.copytree(whole[0].parent, tmp_path, dirs_exist_ok=True)
    return tmp_path / "study.toml", tmp_path / "out"


def test_a_case_equals_a_comparison_of_the_scenario_changed_by_hand(tmp_path):
    grid = "demand = 1.5\nspread = 1.2\nmax_hold_share = 0.05\ncompliance = 0.5\n"
    grid += 'believed_demand = 0.5\nbelieved_running_time = 1.2\ndisruption = "jam"\n'
    result = tj.sweep(
        write_study(tmp_path, STUDY.replace("demand = [1, 1.5]\ncompliance = [0, 1]\n", grid)), tmp_path / "o"
    )

    def network(factor, run_s, **fields):
        lines = [networks.line(name, 5, run_s, 30, dispatch_sd_s=25, offset_s=at) for name, at in (("A", 0), ("B", 60))]
        limits = tj.ControlLimits(max_hold_share=0.05, compliance=0.5)
        return networks.two_lines(30 * factor, 40 * factor, 40 * factor, lines=lines, control=limits, **fields)

    world = network(1.5, 120, disruptions=[tj.Period(start="07:00", end="08:30", line="A", running_factor=2)])
    options = {"replications": 7, "seed": 7, "chunk": 4}
    expected = tj.compare(world, [BASELINE, HOLDING], beliefs=network(0.75, 144), **options)
    assert_frame_equal(result.replications.select(expected.replications.columns), expected.replications)
    assert_frame_equal(result.summary.select("controller", "measure", "mean", "ci95"), expected.to_frame())
    assert not tj.compare(world, [BASELINE, HOLDING], **options).replications.equals(expected.replications)


def test_tables_are_tidy_and_changes_are_paired_within_a_case(whole):
    out, result = whole
    days = pl.read_csv(out / "replications.csv")
    keys = ["demand", "compliance", "disruption", "option_alpha", "replication"]
    assert days.select(keys).rows() == list(itertools.product([1, 1.5], [0, 1], ["none", "jam"], [0, 0.9], range(7)))
    assert_frame_equal(pl.read_parquet(out / "summary.parquet"), result.summary)
    for (case,), rows in days.group_by("case"):
        before, after = rows["weighted_s"].to_numpy().reshape(2, 7)
        change = result.measure("change_pct").filter(case=case, controller=HOLDING).row(0, named=True)
        assert rows["change_s"].to_list() == pytest.approx([0] * 7 + list(after - before))
        assert change["mean"] == pytest.approx(100 * (after.mean() / before.mean() - 1))
        assert (change["mean"] == 0) == (change["compliance"] == 0)
    passengers = days.group_by("demand").agg(pl.col("passengers").mean()).sort("demand")["passengers"]
    assert passengers[1] / passengers[0] == pytest.approx(1.5, rel=0.03)


_DIES_WHILE_WRITING = """
import itertools, os, signal, sys
import transitjax as tj

writes = itertools.count()
os.fsync = lambda file: next(writes) == 9 and os.kill(os.getpid(), signal.SIGKILL)
tj.configure(cores=2)
tj.sweep(*sys.argv[1:])
"""


def test_killed_and_resumed_equals_uninterrupted(whole, tmp_path, cli):
    study, out = write_study(tmp_path), tmp_path / "out"
    assert subprocess.run([sys.executable, "-c", _DIES_WHILE_WRITING, study, out]).returncode == -signal.SIGKILL
    finished = chunks(out)
    assert len(finished) == 7 and list(out.glob("chunks/*.part")) and not (out / "summary.csv").exists()

    code, printed, progress = cli("sweep", study, "--out", out)
    assert code == 0 and f"7 of {CHUNKS} chunks are done" in progress and HOLDING in printed
    assert_same_results(out, whole[0])
    assert finished.items() <= chunks(out).items() and len(list(out.glob("chunks/*"))) == CHUNKS
    assert (out / "report.html").is_file()


@pytest.mark.parametrize(("room", "kept"), [(2, CHUNKS - 2), (4, CHUNKS)], ids=["for a chunk", "for a table"])
def test_a_full_disk_keeps_the_finished_chunks(whole, copied, cli, monkeypatch, room, kept):
    (study, out), writes = copied, itertools.count()
    for file in (*sorted(out.glob("chunks/*"))[-4:], *out.glob("summary.*"), *out.glob("replications.*")):
        file.unlink()

    def fsync(file):
        if next(writes) >= room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        code, _, error = cli("sweep", study, "--out", out)
    assert code == 2 and "No space left" in error and f"{kept} of {CHUNKS} chunks are kept" in error
    assert len(list(out.glob("chunks/*"))) == kept and set(os.listdir(out)) == {"chunks", "settings.toml", "sweep.json"}
    tj.sweep(study, out)
    assert_same_results(out, whole[0])


def test_a_damaged_chunk_is_run_again_and_edited_tables_stay(whole, copied):
    study, out = copied
    first, second = sorted(out.glob("chunks/*"))[:2]
    first.write_bytes(first.read_bytes()[:100])
    second.write_bytes(b"")
    (out / "summary.csv").write_text("mine")
    with pytest.warns(UserWarning, match="is damaged"):
        assert_frame_equal(tj.sweep(study, out).replications, whole[1].replications, check_exact=True)
    assert (out / "summary.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("file", "old", "new", "changed"),
    [
        ("study.toml", "seed = 7", "seed = 8", "seed"),
        ("study.toml", "replications = 7", "replications = 8", "replications"),
        ("study.toml", "1.5]", "1.6]", "grid"),
        ("study.toml", "0.9]", "0.8]", "controllers"),
        ("study.toml", "factor = 2", "factor = 3", "disruptions"),
        ("network/lines.csv", "A,300,200", "A,300,199", "scenario"),
    ],
)
def test_a_changed_study_is_refused(copied, cli, file, old, new, changed):
    study, out = copied
    before = chunks(out)
    (study.parent / file).write_text((study.parent / file).read_text().replace(old, new))
    code, _, error = cli("sweep", study, "--out", out)
    assert code == 2 and f"(changed: {changed})" in error and "--overwrite" in error
    assert chunks(out) == before


def test_a_controller_file_is_found_beside_the_study_and_its_change_is_refused(tmp_path):
    study, tuned = write_study(tmp_path, HEAD.replace("even-headway", "tuned.toml")), tmp_path / "tuned.toml"
    tuned.write_text('format = 1\ncontroller = "even-headway"\n[options]\nalpha = 0\n')
    assert tj.sweep(study, tmp_path / "out").replications["holding_s"].max() < 1e-3
    tuned.write_text(tuned.read_text().replace("alpha = 0", "alpha = 1"))
    with pytest.raises(tj.InputError, match="changed: controllers"):
        tj.sweep(study, tmp_path / "out")
    assert tj.sweep(study, tmp_path / "out", overwrite=True).replications["holding_s"].min() > 0.1


def test_comments_and_layout_are_no_change(copied):
    study, out = copied
    before = chunks(out)
    text = STUDY.replace("demand = [1, 1.5]\ncompliance = [0, 1]", "compliance = [0.0, 1]  # all\ndemand = [1.0, 1.5]")
    study.write_text(text, encoding="utf-16", newline="\r\n")
    tj.sweep(study, out, overwrite=True)
    assert chunks(out) == before


def test_overwrite_discards_the_old_results_and_nothing_else(copied):
    study, out = copied
    (out / "notes.txt").write_text("mine")
    (out / "report.html").write_text("old")
    study.write_text(HEAD)
    tj.sweep(study, out, overwrite=True)
    assert len(chunks(out)) == 1 and pl.read_csv(out / "replications.csv").height == 4
    assert (out / "notes.txt").read_text() == "mine" and not (out / "report.html").exists()


def test_other_software_reads_finished_results_but_adds_to_none(whole, copied, monkeypatch):
    study, out = copied
    monkeypatch.setattr(sweep_folder, "software", lambda: {"transitjax": "99"})
    assert tj.sweep(study, out).versions == whole[1].versions
    next(out.glob("chunks/*")).unlink()
    with pytest.raises(tj.InputError, match=r"unfinished results from .* this is transitjax 99"):
        tj.sweep(study, out)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [("notes.txt", "", "already exists"), ("sweep.json", "{", "damaged"), ("sweep.json", '{"format": 2}', "newer")],
)
def test_a_folder_that_is_not_ours_is_left_alone(tmp_path, name, text, message):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text(text)
    with pytest.raises(tj.InputError, match=message):
        tj.sweep(write_study(tmp_path), tmp_path / "out")
    assert [file.read_text() for file in (tmp_path / "out").iterdir()] == [text]


def test_stored_results_of_format_1_are_still_read(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    assert json.loads((tmp_path / "results" / "sweep.json").read_text())["format"] == 1
    result = tj.sweep(tmp_path / "study.toml", tmp_path / "results")
    assert_frame_equal(result.summary, pl.read_csv(STORED / "results" / "summary.csv"))
    assert chunks(tmp_path / "results").keys() == chunks(STORED / "results").keys()


def test_a_sweep_that_an_earlier_release_left_unfinished_gets_none_of_todays_days(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    next((tmp_path / "results").glob("chunks/*")).unlink()
    left = chunks(tmp_path / "results")
    with pytest.raises(tj.InputError, match=r"unfinished results from transitjax 0\.1\.0.*--overwrite"):
        tj.sweep(tmp_path / "study.toml", tmp_path / "results")
    assert chunks(tmp_path / "results") == left


def test_overloaded_cases_are_pointed_out_and_names_stay_text(tmp_path):
    text = HEAD + '[grid]\ndemand = [1, 8]\n[disruptions."=1+1"]\nstart = "07:00"\nend = "08:30"\n'
    study = write_study(tmp_path, text, networks.two_lines(lines=[networks.line(x, capacity=40) for x in "AB"]))
    with pytest.warns(UserWarning, match="In 2 of 4 cases, passengers were still waiting"):
        tj.sweep(study, tmp_path / "out")
    assert set(pl.read_csv(tmp_path / "out" / "summary.csv")["disruption"]) == {"none", "'=1+1"}


MANY = list(range(1, 101))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD.replace("format = 1", "format = 2"), "newer than this release"),
        (HEAD.replace("network", "nowhere"), "key scenario: "),
        (HEAD.replace("= 4", "= true"), "key replications: True is not allowed"),
        (HEAD.replace('"even-headway"', ""), "key controllers: is empty"),
        (HEAD.replace('"even-headway"', '"none", "even-hedway"'), "item 2: there is no controller 'even-hedway'"),
        (HEAD.replace('"even-headway"', '"none", "none"'), "given twice"),
        (HEAD.replace('"even-headway"', '"tuned.toml"'), "tuned.toml"),
        (HEAD.replace('"even-headway"', "{ alpha = 1 }"), "names no controller"),
        (HEAD.replace('"even-headway"', '{ name = "even-headway", alpha = [1, 9] }'), "alpha is 9"),
        (HEAD.replace('"even-headway"', f'{{ name = "mpc", a = {MANY}, b = {MANY}, c = {MANY} }}'), "limit of 200"),
        (HEAD + "[grid]\ndemnad = [1]", "key grid.demnad: is not a known setting"),
        (HEAD + "[grid]\ndemand = []", "key grid.demand: is empty"),
        (HEAD + "[grid]\ndemand = [1, 1.0]", "same value twice"),
        (HEAD + "[grid]\ndemand = [1, nan]", "key grid.demand, item 2"),
        (HEAD + "[grid]\ncompliance = [50]", "key grid.compliance, item 1"),
        (HEAD + "[grid]\ndemand = [1, 50]", "demand = 50.0 the scenario is not valid"),
        (HEAD + '[grid]\ndisruption = ["jam"]', "'jam' is not defined"),
        (STUDY.replace('line = "A"', 'line = "C"'), "key disruptions.jam.line: there is no line 'C'"),
        (HEAD + f"[grid]\ndemand = {MANY}\nspread = {MANY}\nbelieved_demand = {MANY}", "limit of 10,000"),
        (HEAD.replace("= 4", "= 1_000_000") + "[grid]\nspread = [1, 2, 3]", "limit of 2,000,000"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_bad_study_is_refused_before_anything_is_written(tmp_path, cli, text, message):
    code, printed, error = cli("sweep", write_study(tmp_path, text), "--out", tmp_path / "out")
    assert (code, printed) == (2, "") and "study.toml" in error and message in error
    assert not (tmp_path / "out").exists()


def test_a_clear_winner_is_one_that_a_paired_t_test_finds(whole):
    result = whole[1]
    scores = result.replications["weighted_s"].to_numpy().reshape(8, 2, 7)
    expected = [np.any(a != b) and stats.ttest_rel(a, b).pvalue < 0.05 for a, b in scores]
    won = winners(result)
    assert [winner.clearly for winner in won] == expected and 0 < sum(expected) < 8
    assert [winner.controller == HOLDING for winner in won] == [b.mean() < a.mean() for a, b in scores]
    assert headline(result, won).striptags().startswith(f"In {sum(expected)} of 8 cases, {HOLDING} clearly")


def test_the_words_give_the_conditions_under_which_a_controller_wins(whole):
    result = whole[1]
    cases = result.summary.unique("case", maintain_order=True)
    won = [Winner(HOLDING if full else result.controllers[0], clearly=True) for full in cases["compliance"] == 1]
    (sentence,) = (each for each in who_wins_where(result, won) if each.startswith(HOLDING))
    assert "clearly best whenever the share of orders followed is 1. There" in sentence and "holds per trip" in sentence


def test_a_figure_follows_one_key_with_the_others_as_in_the_scenario(whole):
    rows = whole[1].measure("change_pct").filter(controller=HOLDING, compliance=1, disruption="none")
    drawn = tj.plot(whole[1], "demand").axes[0].containers[0][0]
    assert drawn.get_xydata() == pytest.approx(rows.select("demand", "mean").to_numpy())


def test_the_report_in_a_browser(whole, tmp_path, browser):  # noqa: F811
    tj.write_report(whole[1], tmp_path / "report.html")
    page, requests, errors = visit(browser, (tmp_path / "report.html").as_uri(), NARROW)
    assert (len(requests), errors, overflow(page)) == (1, [], 0)
    assert page.locator("#cases tbody tr").count() == 8
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 3


def test_own_controllers_join_a_study_and_a_changed_one_is_not_resumed(tmp_path):
    study = write_study(tmp_path, HEAD)
    tj.sweep(study, tmp_path / "out", controllers={"mine": tj.EvenHeadway(alpha=0.0)})
    days = pl.read_parquet(tmp_path / "out" / "replications.parquet").filter(controller="mine")
    expected = networks.run(networks.two_lines(), {"mine": tj.EvenHeadway(alpha=0.0)}).daily("mine")[:4]
    np.testing.assert_allclose(days["weighted_s"], expected, rtol=1e-4)
    with pytest.raises(tj.InputError, match="overwrite"):
        tj.sweep(study, tmp_path / "out", controllers={"mine": tj.EvenHeadway(alpha=0.5)})
