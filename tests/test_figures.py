import dataclasses
import io

import matplotlib as mpl
import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

import transitjax as tj
from tests.comparisons import HEBREW, MARKUP, MATH, awkward
from transitjax.report.figures import KINDS
from transitjax.report.line_charts import bunched
from transitjax.report.style import plain, styled


def mean(controller, column):
    return awkward().replications.filter(controller=controller)[column].mean()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_every_figure_draws_and_leaves_the_users_settings_alone(kind):
    with mpl.rc_context({"font.size": 31}):
        figure = tj.plot(awkward(), kind)
        assert mpl.rcParams["font.size"] == 31
    out = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(out, format="svg")
    assert ("alert(1)&lt;/script&gt;" if kind == "map" else MATH) in out.getvalue()


def test_bars_are_the_changes_against_the_baseline():
    expected = [100 * (mean(name, "weighted_s") / mean("none", "weighted_s") - 1) for name in (MARKUP, MATH)]
    assert [bar.get_width() for bar in tj.plot(awkward(), "change").axes[0].patches] == pytest.approx(expected)
    expected = [(mean(name, "trip_s") - mean("none", "trip_s")) / 60 for name in (MARKUP, MATH)]
    assert [bar.get_width() for bar in tj.plot(awkward(), "trips").axes[0].patches] == pytest.approx(expected)


def test_components_add_up_to_the_change_in_weighted_time():
    dots, _ = tj.plot(awkward(), "components").axes[0].get_legend_handles_labels()
    expected = [mean(name, "weighted_s") - mean("none", "weighted_s") for name in (MARKUP, MATH)]
    assert [sum(each.get_xdata()) for each in dots] == pytest.approx(expected)


def test_profiles_show_the_chosen_line_or_else_the_busiest():
    for line, shown in ((None, HEBREW), ("B", "B")):
        curves, _ = tj.plot(awkward(), "headway", line=line).axes[0].get_legend_handles_labels()
        expected = awkward().stops.filter(line=shown, controller=MATH).select("sequence", "headway_cv")
        assert curves[2].get_xydata() == pytest.approx(expected.to_numpy())
    curves, _ = tj.plot(awkward(), "speed").axes[0].get_legend_handles_labels()
    assert np.array([curve.get_ydata() for curve in curves]) == pytest.approx(np.outer([0, 2, 0], np.ones(4)))


def test_a_time_space_diagram_passes_through_every_arrival():
    points = {tuple(point) for point in tj.plot(awkward(), "time-space").axes[2].lines[0].get_xydata().round(3)}
    visits = awkward().trajectories.filter(controller=MATH, line=HEBREW)
    expected = visits.select(pl.col("arrival_s") / 60, pl.col("sequence") - 1).to_numpy().round(3)
    assert len(expected) > 100 and set(map(tuple, expected)) <= points


def test_a_shared_stretch_has_the_buses_of_both_lines():
    strokes = tj.plot(awkward(), "shared").axes[0].lines
    for stroke, line in zip(strokes, (HEBREW, "B"), strict=True):
        visits = awkward().trajectories.filter(
            pl.col("arrival_s").is_between(30_000, 31_000), controller="none", line=line
        )
        expected = visits.filter(pl.col("sequence") >= 3).select(pl.col("arrival_s") / 60, pl.col("sequence") - 3)
        points = set(map(tuple, stroke.get_xydata().round(3)))
        assert expected.height > 6 and set(map(tuple, expected.to_numpy().round(3))) <= points


def test_the_map_colours_each_stop_by_its_change_in_waiting():
    change = pl.col("stop").replace_strict({f"{HEBREW}1": -60, f"{HEBREW}2": 60}, default=0)
    stops = awkward().stops.with_columns(waiting_s=200 + change * (pl.col("controller") == MARKUP))
    dots = tj.plot(dataclasses.replace(awkward(), stops=stops), "map").axes[0].lines
    found = sorted(
        (x, mpl.colors.to_rgb(dot.get_color())) for dot in dots if dot.get_gid() for x in dot.get_xdata()[::3]
    )
    # A hundredth of a degree east is 715 m at this latitude. Nobody boards at the last stop.
    assert np.diff([x for x, _ in found]) == pytest.approx([0.715] * 3, abs=0.001)
    assert [(blue > red + 0.2) - (red > blue + 0.2) for _, (red, _, blue) in found] == [1, -1, 0, 0]


def test_bunching_follows_the_order_on_the_road():
    # The third trip overtakes the second before the last stop.
    arrivals = np.array([[0, 100], [100, 290], [124, 280], [300, 400]])
    assert bunched(arrivals, 100).tolist() == [[False, False], [False, True], [True, False], [False, False]]


def test_hebrew_runs_from_right_to_left_without_turning_its_sentence():
    def ink(text):
        with styled():
            figure = Figure((2, 0.5))
            figure.text(0.05, 0.3, text, size=20)
            pixels = io.BytesIO()
            figure.savefig(pixels, format="rgba", dpi=50)
        return np.frombuffer(pixels.getvalue(), np.uint8).reshape(25, 100, 4)

    # Left-to-right marks between the letters fix their order: bet on the left, then alef.
    assert np.array_equal(ink(f"{plain('אב')}: x"), ink("\u200eב\u200eא\u200e: x"))
    assert not np.array_equal(ink(plain("אב")), ink(plain("בא")))


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("pie", {}, "choose from change"),
        ("load", {"line": "Z"}, "no line 'Z'"),
        ("trips", {"line": "B"}, "whole network"),
        ("time-space", {"replication": 1}, "trajectories=N"),
    ],
)
def test_a_figure_that_cannot_be_drawn_says_why(kind, options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.plot(awkward(), kind, **options)


def test_load_is_drawn_without_trajectories():
    axes = tj.plot(dataclasses.replace(awkward(), trajectories=None), "load").axes[0]
    # 40 an hour for each pair of stops, so 10/3 per bus, and 4, 6, 6 and 4 pairs cross the links.
    assert [bar.get_height() for bar in axes.patches][:2] == pytest.approx([4 * 10 / 3 + 10 / 3, 7 * 10 / 3], rel=0.05)
