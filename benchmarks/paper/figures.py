"""The figures of docs/paper.md."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.measures import FACTORS, along, change, horizons, lead, microseconds_per_decision
from benchmarks.paper.runs import BEST_RULE, LINE, OPTIMISERS, PAPERS_HORIZON, Results, Run
from transitjax.files.output import new_file
from transitjax.report.style import INK, MUTED, colour, styled
from transitjax.scenario.storage.folder import load_scenario
from transitjax.study.statistics import Estimate

COLOURS = {name: colour(i) for i, name in enumerate(("none", "even-headway", BEST_RULE, "mpc", "mpc-terminal"))}


def _figure(title: str, width: float, height: float) -> Figure:
    figure = Figure((width, height), layout="constrained")
    figure.suptitle(f"{title} (Metronit reconstruction)", x=0.01, ha="left", fontsize=10)
    return figure


def _estimates(axes: Axes, values: dict[float, Estimate], name: str) -> None:
    means, errors = np.array(list(values.values()), float).T
    axes.errorbar(list(values), means, errors, marker="o", markersize=4, capsize=2, color=COLOURS[name], label=name)
    axes.set_xticks(list(values), [f"{value:g}" for value in values])


def _headways(results: Results) -> Figure:
    figure = _figure("Headways along line 1 southbound", 7, 3.6)
    axes = figure.add_subplot(xlabel="Stop (dotted: transfer terminals)", ylabel="Headway sd / mean")
    (line,) = (line for line in load_scenario("metronit").lines if line.line == LINE)
    for number, stop in enumerate(line.stops, 1):
        if stop.name:
            axes.axvline(number, color=MUTED, linewidth=0.7, linestyle="dotted")
    for name, tint in COLOURS.items():
        axes.plot(range(1, len(line.stops) + 1), results.run(name).headway_cv, color=tint, label=name)
    axes.set_ylim(bottom=0)
    axes.legend(loc="upper left")
    return figure


def _by_horizon(results: Results, title: str, label: str, value: Callable[[Run], Estimate]) -> Figure:
    figure = _figure(title, 7, 2.8)
    panels = figure.subplots(1, 2, sharey=True)
    for varied, (axes, nouns) in enumerate(zip(panels, (("Buses", "stops"), ("Stops", "buses")), strict=True)):
        fixed = PAPERS_HORIZON[1 - varied]
        runs = {size[varied]: run for size, run in horizons(results).items() if size[1 - varied] == fixed}
        _estimates(axes, {count: value(run) for count, run in runs.items()}, "mpc")
        axes.axhline(0, color=INK, linewidth=0.8)
        axes.set_xlabel(f"{nouns[0]} in the horizon, at {fixed} {nouns[1]}")
    panels[0].set_ylabel(label)
    return figure


def _conditions(results: Results) -> Figure:
    figure = _figure("What optimising saves beyond the best rule", 8, 4.8)
    panels = figure.subplots(2, 3, sharey=True).ravel()
    for axes, (factor, label) in zip(panels, FACTORS.items(), strict=False):
        axes.axhline(0, color=INK, linewidth=0.8)
        for name in OPTIMISERS:
            _estimates(axes, {x: lead(results, name, point) for x, point in along(results, factor).items()}, name)
        axes.set_xlabel(label)
    figure.supylabel("Lead (percentage points of weighted time)", fontsize=9, color=MUTED)
    panels[-1].axis("off")
    panels[-1].legend(*panels[0].get_legend_handles_labels(), loc="center", title="Above zero, optimising pays")
    return figure


def draw(results: Results, folder: Path) -> None:
    with styled():
        figures = {
            "5": _headways(results),
            "6": _by_horizon(
                results, "Weighted time by horizon", "Change from no control (%)", lambda run: change(results, run.name)
            ),
            "7": _by_horizon(
                results,
                "Computing time by horizon",
                "CPU µs per decision",
                lambda run: Estimate(microseconds_per_decision(run), None),
            ),
            "conditions": _conditions(results),
        }
        for name, figure in figures.items():
            with new_file(folder / f"paper-{name}.png", overwrite=True) as draft:
                figure.savefig(draft, format="png", dpi=110)
