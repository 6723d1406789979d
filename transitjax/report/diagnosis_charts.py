"""The figures of a diagnosis: lateness along a line, bunching by stop and hour, and a map of delay."""

import itertools
from collections.abc import Mapping

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from transitjax.report.style import INK, MUTED, colour, plain
from transitjax.scenario.earth import KM_PER_DEGREE

NUMBERED = 5
_DELAY_COLOURS = ("#c4cad1", "#fdd0a2", "#f58a3c", "#b3330b")
_DELAY_SHARES = (0.1, 0.3, 0.6)
"""Of the worst link's delay, between which the colours change."""
_NAMED_STOPS = 5


def _name_stops(axes: Axes, links: pl.DataFrame, names: Mapping[str, str]) -> None:
    stops = [links["from_stop"][0], *links["to_stop"]]
    places = np.unique(np.linspace(1, len(stops), _NAMED_STOPS).round().astype(int))
    labels = [plain(names.get(stops[place - 1], stops[place - 1]), 24) for place in places]
    axes.set_xticks(places, labels, rotation=22, ha="right", rotation_mode="anchor", fontsize=8)
    axes.set_xlim(0.5, len(stops) + 0.5)


def draw_lateness(axes: Axes, links: pl.DataFrame, names: Mapping[str, str]) -> None:
    """The median bus and the band of eight in ten; or, without a timetable, the time lost so far."""
    stops = links["sequence"].to_numpy() + 1
    if links["late_p50_s"].count():
        low, middle, high = (links[f"late_p{level}_s"].to_numpy() / 60 for level in (10, 50, 90))
        known = np.isfinite(middle)
        axes.fill_between(stops[known], low[known], high[known], color=colour(3), alpha=0.18, linewidth=0)
        axes.plot(stops[known], middle[known], color=colour(3))
        axes.set_ylabel("Minutes late")
    else:
        axes.plot([1, *stops], np.append(0, links["lost_s"].fill_null(0).cum_sum()) / 60, color=colour(3))
        axes.set_ylabel("Minutes lost so far")
    axes.axhline(0, color=MUTED, linewidth=0.8)
    _name_stops(axes, links, names)


def draw_bunching(axes: Axes, bunching: pl.DataFrame, links: pl.DataFrame, names: Mapping[str, str]) -> None:
    hours = bunching["hour"].to_numpy()
    grid = np.full((np.ptp(hours) + 1, links.height + 1), np.nan)
    grid[hours - hours.min(), bunching["sequence"].to_numpy() - 1] = bunching["bunched_pct"]
    extent = (0.5, grid.shape[1] + 0.5, hours.max() + 1, hours.min())
    image = axes.imshow(
        grid, cmap="Oranges", vmin=0, vmax=max(np.nanmax(grid), 20), extent=extent, aspect="auto", interpolation="none"
    )
    axes.figure.colorbar(image, ax=axes, label="Bunched (%)", pad=0.02)
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.yaxis.set_major_formatter("{x:02.0f}:00")
    axes.grid(False)
    _name_stops(axes, links, names)


def mapped_links(links: pl.DataFrame, stops: pl.DataFrame, measure: str) -> pl.DataFrame:
    """The links whose two ends have coordinates, over all the lines that run them, with the most `delay` first."""
    delay = pl.col(measure).sum() if measure == "passenger_hours_lost" else pl.col(measure).mean()
    places = stops.select("stop", "lat", "lon").drop_nulls()
    pooled = (
        links.drop_nulls(measure)
        .group_by("from_stop", "to_stop")
        .agg(delay=delay, lines=pl.col("line").unique(maintain_order=True).str.join(", "))
    )
    pooled = pooled.join(places, left_on="from_stop", right_on="stop").join(
        places, left_on="to_stop", right_on="stop", suffix="_to"
    )
    return pooled.sort("delay", "from_stop", "to_stop", descending=[True, False, False])


def in_km(links: pl.DataFrame) -> np.ndarray:
    """[link, end] as east + i north, from the first link's start."""
    lat, lon = (links.select(name, f"{name}_to").to_numpy() for name in ("lat", "lon"))
    east = ((lon - lon[0, 0] + 180) % 360 - 180) * np.cos(np.radians(lat[0, 0]))
    return KM_PER_DEGREE * (east + 1j * (lat - lat[0, 0]))


def draw_map(axes: Axes, links: pl.DataFrame, unit: str) -> None:
    """Each link lies a little to the right of its direction of travel, so that both directions show."""
    ends, delay = in_km(links), links["delay"].to_numpy()
    span = max(np.ptp(ends.real), np.ptp(ends.imag), 0.1)
    to_right = -1j * np.exp(1j * np.angle(ends[:, 1] - ends[:, 0]))
    ends = ends + (span / 110 * to_right)[:, None]
    edges = max(delay.max(), 0.01) * np.array(_DELAY_SHARES)
    band = np.digitize(delay, edges)
    for number, shade in enumerate(_DELAY_COLOURS):
        own = ends[band == number]
        axes.add_collection(
            LineCollection(
                list(np.stack([own.real, own.imag], axis=-1)), colors=shade, linewidths=1.2 + number, capstyle="round"
            )
        )
    taken: list[complex] = []
    for rank in np.flatnonzero(delay[:NUMBERED] > 0):
        middle = ends[rank].mean()
        spots = (middle + to_right[rank] * span * step / 22 for step in itertools.count(1))
        taken.append(next(spot for spot in spots if all(abs(spot - other) > span / 30 for other in taken)))
        axes.plot([middle.real, taken[-1].real], [middle.imag, taken[-1].imag], color=MUTED, linewidth=0.5)
        circle = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": INK, "linewidth": 0.6}
        axes.text(taken[-1].real, taken[-1].imag, str(rank + 1), ha="center", va="center", fontsize=7, bbox=circle)
    labels = [f"under {edges[0]:.2g}", *(f"over {edge:.2g}" for edge in edges)]
    keys = [Line2D([], [], color=shade, linewidth=1.2 + number) for number, shade in enumerate(_DELAY_COLOURS)]
    axes.figure.legend(
        keys, labels, title=unit, loc="outside lower center", ncols=4, fontsize=8, title_fontsize=8, frameon=False
    )
    axes.set_aspect("equal", adjustable="datalim")
    axes.autoscale()
    axes.axis("off")
