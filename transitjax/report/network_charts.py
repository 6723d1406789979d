"""Charts of the whole network, a row for each controller or component. Each draws on the axes it is given."""

from collections.abc import Mapping

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from transitjax.report.facts import COMPONENTS, difference, stop_name, transfer_places
from transitjax.report.style import FAINT, INK, colour, marker, plain
from transitjax.study.compare.comparison import Comparison
from transitjax.study.statistics import Estimate

MAX_PLACES = 6


def change(axes: Axes, result: Comparison) -> None:
    values = {name: measures["change_pct"] for name, measures in result.summary().items()}
    _bars(axes, values, "{:+z.1f}%", baseline_is_zero=True)
    axes.set_xlabel("Change in weighted time (%)")


def trips(axes: Axes, result: Comparison) -> None:
    values = {name: _times(difference(result, name, "trip_s"), 1 / 60) for name in result.runs}
    _bars(axes, values, "{:+z.1f} min", baseline_is_zero=True)
    axes.set_xlabel("Change in trip time (min)")


def transfers(axes: Axes, result: Comparison) -> None:
    _bars(axes, {name: measures["wait_per_transfer_s"] for name, measures in result.summary().items()}, "{:,.0f} s")
    axes.set_xlabel("Wait per transfer (s)")


def components(axes: Axes, result: Comparison) -> None:
    weights = dict(result.scenario.weights)
    for i, name in list(enumerate(result.runs))[1:]:
        values = [_times(difference(result, name, f"{part}_s"), weights[part]) for part in COMPONENTS]
        _dots(axes, values, name, i, (i - 0.5) / (len(result.runs) - 1))
    _bands(axes, len(COMPONENTS))
    axes.set_yticks(range(len(COMPONENTS)), [part.capitalize() for part in COMPONENTS])
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.set_xlabel("Change in weighted seconds per passenger")


def transfer_stops(axes: Axes, result: Comparison) -> None:
    places = transfer_places(result.scenario)[:MAX_PLACES]
    lines = {line.line: line for line in result.scenario.lines}
    for i, name in enumerate(result.runs):
        waits = {
            (row["line"], row["sequence"]): Estimate(row["wait_per_transfer_s"], row.get("wait_per_transfer_s_ci95"))
            for row in result.stops.filter(pl.col("controller") == name, pl.col("transfers") > 0).iter_rows(named=True)
        }
        values = [waits.get(place, Estimate(None, None)) for place in places]
        _dots(axes, values, name, i, (i + 0.5) / len(result.runs))
    _bands(axes, len(places))
    labels = [f"{plain(stop_name(lines[line], stop), 22)}\nto line {plain(line, 16)}" for line, stop in places]
    axes.set_yticks(range(len(places)), labels, fontsize=8)
    axes.set_xlim(0, 1.05 * axes.get_xlim()[1])
    axes.set_xlabel("Wait per transfer (s)")


def _times(value: Estimate, factor: float) -> Estimate:
    return Estimate(*(None if number is None else number * factor for number in value))


def _bars(axes: Axes, values: Mapping[str, Estimate], form: str, *, baseline_is_zero: bool = False) -> None:
    """Names go above the bars, where a long spec has the whole width."""
    across = axes.get_yaxis_transform()
    for i, (name, value) in enumerate(values.items()):
        figure = "-" if value.mean is None else form.format(value.mean)
        if i == 0 and baseline_is_zero:
            figure = "baseline"
        elif value.mean is not None:
            axes.barh(i, value.mean, 0.36, xerr=value.ci95, color=colour(i), error_kw={"ecolor": INK, "lw": 1.1})
        backdrop = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axes.text(0, i - 0.42, plain(name, 42), transform=across, va="center", bbox=backdrop)
        axes.text(1, i - 0.42, figure, transform=across, va="center", ha="right", weight="bold", bbox=backdrop)
    axes.use_sticky_edges = not baseline_is_zero
    axes.axvline(0, color=INK, linewidth=0.8)
    if baseline_is_zero:
        # Room for the figures to the right of zero.
        left, right = axes.get_xlim()
        axes.set_xlim(left, max(right, -0.22 * left))
    axes.set_yticks([])
    _sideways(axes, len(values) - 0.6, -0.7)


def _dots(axes: Axes, values: list[Estimate], name: str, index: int, place_in_band: float) -> None:
    mean, error = np.array(values, float).reshape(-1, 2).T
    rows = np.arange(len(values)) + 0.8 * (place_in_band - 0.5)
    axes.hlines(rows, mean - error, mean + error, color=colour(index), linewidth=1.4)
    axes.plot(mean, rows, marker(index), color=colour(index), markersize=5, label=plain(name), clip_on=False)


def _bands(axes: Axes, count: int) -> None:
    for row in range(0, count, 2):
        axes.axhspan(row - 0.5, row + 0.5, color=FAINT, alpha=0.4, linewidth=0, zorder=0)
    _sideways(axes, count - 0.5, -0.5)


def _sideways(axes: Axes, bottom: float, top: float) -> None:
    axes.set_ylim(bottom, top)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.grid(axis="x")
    axes.grid(False, axis="y")
    axes.tick_params(axis="y", length=0, labelcolor=INK)
    axes.spines["left"].set_visible(False)
