"""Solvers' performance profile (Dolan and Moré 2002) on the standard problems."""

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from transitjax.report.style import colour, dashes, plain


def profile(axes: Axes, counts: pl.DataFrame) -> None:
    """A problem counts for a solver from the point where its evaluations are within that many times the fewest."""
    reached = counts.filter("reached").with_columns(evaluations=pl.col("evaluations").clip(1))
    reached = reached.with_columns(ratio=pl.col("evaluations") / pl.col("evaluations").min().over("problem"))
    end, problems = max(8, 1.3 * reached["ratio"].to_numpy().max(initial=1)), counts["problem"].n_unique()
    for i, solver in enumerate(counts["solver"].unique(maintain_order=True)):
        ratios = np.sort(reached.filter(solver=solver)["ratio"].to_numpy())
        places = np.concatenate([[1], ratios, [end]])
        shares = 100 * np.searchsorted(ratios, places, "right") / problems
        axes.step(places, shares, where="post", color=colour(i), linestyle=dashes(i), label=plain(solver))
    axes.set_xscale("log")
    ticks = [tick for tick in (1, 2, 3, 5, 10, 20, 50, 100, 300, 1000, 10_000) if tick <= end]
    axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set(xlim=(1, end), ylim=(0, 103), xlabel="Evaluations, as a multiple of the fewest")
    axes.set_ylabel(f"Share of {problems} problems solved (%)")
