"""Saved comparisons that run again, and tables and figures for a paper."""

import io
import re
import tomllib
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from polars.testing import assert_frame_equal

import transitjax as tj
from tests.networks import DAYS, run, single_line, two_lines
from tests.own import CountsItsVisits

STORED = Path(__file__).parent / "stored"
ODD_NAME = "50% a_b & c|d"


@pytest.fixture(scope="module")
def result():
    return run(two_lines(), {"none": "none", ODD_NAME: tj.ForwardHeadway(alpha=0.37, slack_s=11)}, seed=5)


def test_a_folder_alone_gives_the_same_figures(result, tmp_path, cli):
    result.save(tmp_path / "saved")
    again = tj.rerun(tmp_path / "saved")
    assert again.seed == 5
    assert_frame_equal(again.replications, result.replications)
    code, _, said = cli("rerun", tmp_path / "saved")
    assert code == 0 and "is the same as the saved one" in said


@pytest.mark.slow
def test_beliefs_and_a_day_without_noise_are_part_of_the_folder(tmp_path):
    believed = two_lines(per_hour=90)
    first, truthful = (
        run(two_lines(), {"rule": "predictive"}, noise=False, beliefs=beliefs) for beliefs in (believed, None)
    )
    first.save(tmp_path / "saved")
    np.testing.assert_allclose(tj.rerun(tmp_path / "saved").daily("rule"), first.daily("rule"), rtol=1e-6)
    assert first.daily("rule")[0] != pytest.approx(truthful.daily("rule")[0], rel=1e-4)


@pytest.mark.slow
def test_an_own_class_needs_an_instance_and_takes_its_numbers_from_the_folder(tmp_path):
    first = run(two_lines(), {"counts": CountsItsVisits(0.25)})
    first.save(tmp_path / "saved")
    with pytest.raises(tj.InputError, match=r"tj.rerun\(folder, like="):
        tj.rerun(tmp_path / "saved")
    again = tj.rerun(tmp_path / "saved", like={"counts": CountsItsVisits(9.0)})
    np.testing.assert_allclose(again.daily("counts"), first.daily("counts"), rtol=1e-6)


def test_the_settings_name_the_precision_and_the_versions(result, tmp_path, cli):
    result.save(tmp_path / "saved")
    settings = tomllib.loads((tmp_path / "saved" / "settings.toml").read_text())
    assert settings["precision"] == "float32" and settings["versions"]["jax"] == jax.__version__
    assert settings["controllers"][ODD_NAME]["options"]["alpha"] == 0.37
    assert version("transitjax") in cli("--version")[1]


def test_stored_comparisons_open_with_or_without_settings():
    controllers = tj.load_comparison(STORED / "comparison-1-settings").settings.loaded({})
    assert controllers["optimiser"].solver.max_evaluations == 12
    with pytest.raises(tj.InputError, match="kept no controllers' settings"):
        tj.rerun(STORED / "comparison-1")


def test_tables_hold_the_means_and_intervals_and_keep_names_as_text(result):
    days = result.daily(ODD_NAME)
    mean, half = days.mean(), 1.998 * days.std(ddof=1) / DAYS**0.5
    markdown, latex = result.to_markdown(["weighted_s"]), result.to_latex(["weighted_s"])
    assert markdown.splitlines()[-1] == rf"| 50% a\_b \& c\|d | {mean:.1f} ± {half:.1f} |"
    assert rf"50\% a\_b \& c\textbar{{}}d & ${mean:.1f} \pm {half:.1f}$ \\" in latex.splitlines()
    with pytest.raises(tj.InputError, match="no measure 'speed'"):
        result.to_latex(["speed"])


def saved(figure, form):
    figure.savefig(out := io.BytesIO(), format=form)
    return out.getvalue()


@pytest.mark.parametrize("kind", ["change", "headway", "time-space"])
def test_a_figure_is_the_same_however_often_it_is_saved(result, kind):
    figure = tj.plot(result, kind)
    first = {form: saved(figure, form) for form in ("pdf", "png", "svg")}
    assert {form: saved(figure, form) for form in first} == first
    assert b"/FontFile2" in first["pdf"] and not re.search(rb"/Subtype\s*/Type3", first["pdf"])


def test_a_figure_goes_on_given_axes_with_its_intervals(result):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert tj.plot(result, "holds", ax=right) is figure
    assert not left.has_data() and right.has_data() and len(figure.axes) == 2 and not figure.legends
    tj.plot(result, "headway", ax=left)
    assert len(left.collections) == len(result.runs), "a band for each controller"
    with pytest.raises(tj.InputError, match="needs 2, one for each controller"):
        tj.plot(result, "time-space", ax=left)


def test_the_axes_fill_the_figure_and_make_room_for_a_title():
    figure = tj.plot(run(single_line()), "headway")
    saved(figure, "png")
    box = figure.axes[0].get_position()
    assert box.x0 < 0.12 and box.y0 < 0.25
    figure.suptitle("A title")
    saved(figure, "png")
    assert figure.axes[0].get_position().y1 < box.y1 - 0.03
