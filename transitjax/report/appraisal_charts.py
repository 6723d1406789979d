"""The figures of an appraisal: each option's gain against its cost, and a map of where an option changes the street."""

import itertools
from collections.abc import Sequence

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from transitjax.report.diagnosis_charts import in_km
from transitjax.report.style import INK, MUTED, colour, plain
from transitjax.scenario.schema.description import Scenario
from transitjax.study.appraise.options import Costs, Option
from transitjax.study.appraise.priority import links_of, street
from transitjax.study.appraise.verdict import Worth

# Of the chart's width. Options that cost the same are drawn this far apart, so that their intervals do not merge.
_APART = 0.045


def gain_against_cost(axes: Axes, ranked: Sequence[Worth], choice: str, prices: Costs) -> None:
    """Each option is numbered by its rank. Its mark is at its true cost, and its number beside that."""
    in_money = prices.paid_hour is not None
    costs = np.array([(each.cost or 0) if in_money else each.more_paid_hours for each in ranked])
    gains, errors = (np.array([each.hours_saved[part] or 0 for each in ranked]) for part in (0, 1))
    width = max(np.ptp([0, *costs]), (prices.paid_hour or 1) if in_money else 1)
    height, taken = max(np.ptp([0, *(gains + errors), *(gains - errors)]), 1), []  # type: ignore[var-annotated]
    for rank, (each, cost, gain, error) in enumerate(zip(ranked, costs, gains, errors, strict=True), 1):
        tint = colour(3 if each.name == choice else 0)
        axes.errorbar(cost, gain, error, fmt="o", color=tint, markersize=4.5, linewidth=1.1, capsize=2.5, zorder=3)
        spots = (cost + width * _APART * side * step for step in itertools.count(1) for side in (1.2, -1.2))
        spot = next(
            x for x in spots if all(abs(x - a) > width * _APART or abs(gain - b) > height / 16 for a, b in taken)
        )
        taken.append((spot, gain))
        weight = "bold" if each.name == choice else "normal"
        axes.text(spot, gain, str(rank), ha="center", va="center", fontsize=9, color=INK, fontweight=weight)
    axes.set_xlim(min(0, *costs) - 0.2 * width, max(0, *costs) + 0.2 * width)
    axes.axhline(0, color=MUTED, linewidth=0.8)
    axes.axvline(0, color=MUTED, linewidth=0.8)
    if in_money and prices.passenger_hour:
        axes.axline((0, 0), slope=1 / prices.passenger_hour, color=colour(4), linewidth=1, linestyle="dashed")
    axes.set_xlabel("Cost against today" if in_money else "Paid hours against today")
    axes.set_ylabel("Passenger-hours saved")


def streets(scenario: Scenario, option: Option) -> pl.DataFrame:
    """The links whose two ends have positions, and whether the option gives each priority or closes its first stop."""
    covered = {street(scenario.lines[i], k) for each in option.priority for i, k in links_of(scenario, each)}
    rows = {
        (a.stop, b.stop): (a.lat, a.lon, b.lat, b.lon, (a.stop, b.stop) in covered, a.stop in option.close_stops)
        for line in scenario.lines
        for a, b in itertools.pairwise(line.stops)
        if a.lat and a.lon and b.lat and b.lon
    }
    return pl.DataFrame(list(rows.values()), ["lat", "lon", "lat_to", "lon_to", "priority", "closed"], orient="row")


def street_map(axes: Axes, links: pl.DataFrame, scenario: Scenario) -> None:
    """Each link lies a little to the right of its direction of travel, so that both directions show."""
    ends = in_km(links)
    span = max(np.ptp(ends.real), np.ptp(ends.imag), 0.1)
    ends = ends + (span / 130 * -1j * np.exp(1j * np.angle(ends[:, 1] - ends[:, 0])))[:, None]
    for chosen, tint, thickness in ((np.ones(len(ends), bool), "#c4cad1", 1), (links["priority"], colour(3), 3.2)):
        points = np.stack([ends.real, ends.imag], axis=-1)[np.asarray(chosen)]
        axes.add_collection(LineCollection(list(points), colors=tint, linewidths=thickness, capstyle="round"))
    closed = ends[links["closed"].to_numpy(), 0]
    axes.plot(closed.real, closed.imag, "x", color=colour(4), markersize=4.5, markeredgewidth=1.2)
    # The outermost stops are named, so that a reader can tell which way round the map is.
    names = {(stop.lat, stop.lon): stop.name or stop.stop for line in scenario.lines for stop in line.stops}
    along = ends[:, 0].real if np.ptp(ends.real) >= np.ptp(ends.imag) else ends[:, 0].imag
    for place, side in ((int(along.argmin()), "left"), (int(along.argmax()), "right")):
        point, name = ends[place, 0], plain(names[links.row(place)[:2]], 28)
        axes.annotate(name, (point.real, point.imag), (0, 9), textcoords="offset points", ha=side, fontsize=7)
    axes.set_aspect("equal", adjustable="datalim")
    axes.autoscale()
    axes.axis("off")


def map_inches(links: pl.DataFrame) -> float:
    """The height that suits the network's shape."""
    ends = in_km(links)
    return float(np.clip(0.6 + 4 * np.ptp(ends.imag) / max(np.ptp(ends.real), 1e-9), 1, 4))
