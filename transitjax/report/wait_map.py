"""A map of where waiting falls, drawn from the stops' coordinates alone."""

import itertools

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from transitjax.report.line_charts import pen_up
from transitjax.report.style import INK, MUTED
from transitjax.scenario.earth import KM_PER_DEGREE
from transitjax.study.compare.comparison import Comparison

NUMBERED = 5
# From a large fall to a large rise. Blue and orange stay apart for colour-blind readers.
_COLOURS = ("#08519c", "#6baed6", "#c4cad1", "#fdae6b", "#c2410c")


def by_place(result: Comparison, controller: str) -> pl.DataFrame:
    """Each stop at which journeys begin, over all its lines, with the most `hours` of waiting saved first."""
    every = {stop.stop: stop for line in result.scenario.lines for stop in line.stops}
    rows = [(stop.stop, stop.name or stop.stop, stop.lat, stop.lon) for stop in every.values()]
    schema = {"stop": pl.String, "name": pl.String, "lat": pl.Float64, "lon": pl.Float64}
    places = pl.DataFrame(rows, schema, orient="row")
    if "waiting_s" not in result.stops:
        return places.clear()
    people = pl.col("passengers").sum()
    before, after = (
        result.stops.filter(controller=each)
        .group_by("stop")
        .agg(people, wait=(pl.col("waiting_s") * pl.col("passengers")).sum() / people)
        .filter(pl.col("passengers") > 1e-3)
        for each in (result.baseline, controller)
    )
    places = places.join(before, "stop").join(after.select("stop", after="wait"), "stop")
    change = pl.col("after") - pl.col("wait")
    return places.with_columns(change=change, hours=-change * pl.col("passengers") / 3600).sort(
        -pl.col("hours"), "stop"
    )


def located(places: pl.DataFrame) -> pl.DataFrame:
    """Feeds write 0, 0 for a position that they do not know."""
    return places.filter((pl.col("lat") != 0) | (pl.col("lon") != 0)).drop_nulls(["lat", "lon"])


def is_sized(places: pl.DataFrame) -> bool:
    """Whether stops differ enough in their passengers for that to be drawn."""
    few, many = np.quantile(places["passengers"].to_numpy(), [0.1, 0.9])
    return bool(many > 1.5 * few)


def draw(axes: Axes, result: Comparison, controller: str) -> None:
    places = by_place(result, controller).with_row_index("rank", 1)
    places = located(places)
    middle = places.sort("lon").row(places.height // 2, named=True)

    def km(lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        east = (lon - middle["lon"] + 180) % 360 - 180
        return KM_PER_DEGREE * east * np.cos(np.radians(middle["lat"])), KM_PER_DEGREE * (lat - middle["lat"])

    paths = ([(s.lat, s.lon) for s in line.stops if s.lat or s.lon] for line in result.scenario.lines)
    links = np.array(list(dict.fromkeys(link for path in paths for link in itertools.pairwise(path))), float)
    axes.plot(*map(pen_up, km(*links.reshape(-1, 2, 2).transpose(2, 0, 1))), color="#d5dade", linewidth=0.7)

    x, y = km(places["lat"].to_numpy(), places["lon"].to_numpy())
    span = max(np.ptp(x), np.ptp(y), 0.1)
    change, people = places["change"].to_numpy(), places["passengers"].to_numpy()
    large = np.quantile(np.abs(change), 0.8, weights=people, method="inverted_cdf")
    step = _round_number(max(large / 3, 2))
    band = np.digitize(change, step * np.array([-3, -1, 1, 3]))
    ends = f"{step:g}", f"{3 * step:g}"
    names = [f"falls by over {ends[1]} s", "falls by {} to {} s".format(*ends), f"within {ends[0]} s"]
    names += ["rises by {} to {} s".format(*ends), f"rises by over {ends[1]} s"]
    # Dots of one size and colour are the round ends of one path, which a browser draws far faster than markers.
    size = np.clip(np.round(5 * np.sqrt(people / people.mean())) / 5, 0.4, 2.6) if is_sized(places) else np.ones(len(x))
    size *= np.clip(60 / np.sqrt(len(x)), 2, 7)
    for i in (2, 1, 3, 4, 0):
        for each in np.unique(size[band == i])[::-1]:
            chosen = (band == i) & (size == each)
            dots = pen_up(x[chosen, None] + [0, span / 10**4]), pen_up(y[chosen, None] + [0, 0])
            axes.plot(
                *dots, color=_COLOURS[i], linewidth=each, solid_capstyle="round", snap=False, gid=f"dots {i} {each}"
            )
    keys = [axes.plot([], [], "o", color=tint, markeredgewidth=0)[0] for tint in _COLOURS]
    options = {"fontsize": 7, "handletextpad": 0, "columnspacing": 0.5, "borderaxespad": 0}
    axes.legend(keys, names, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, **options)
    ranks = places.filter(pl.col("rank") <= NUMBERED, pl.col("hours") > 0)["rank"].to_list()
    _number(axes, ranks, x + 1j * y, span / 20)
    _scale_bar(axes, span, x.min(), y.min())
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()


def _number(axes: Axes, ranks: list[int], points: np.ndarray, reach: float) -> None:
    """Label the first points, which are complex numbers. Each label keeps clear of every point and label."""
    line = {"arrowstyle": "-", "color": INK, "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0}
    ring = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": INK, "linewidth": 0.6}
    taken = points
    for rank, point in zip(ranks, points, strict=False):
        sides = point + reach * 1j * np.outer([1.2, 1.8, 2.6], np.exp(2j * np.pi * np.arange(12) / 12)).ravel()
        # Room beyond a label's own size is worth nothing, so the nearest of the clear places is taken.
        place = sides[np.minimum(np.abs(sides[:, None] - taken).min(axis=1), 0.95 * reach).argmax()]
        taken, ends = np.append(taken, place), ((point.real, point.imag), (place.real, place.imag))
        axes.annotate(str(rank), *ends, ha="center", va="center", fontsize=7, bbox=ring, arrowprops=line)
    axes.update_datalim(np.column_stack([taken.real, taken.imag]))


def _round_number(value: float) -> float:
    """The nearest of 1, 2 or 5 times a power of ten."""
    choices = 10 ** np.floor(np.log10(value)) * np.array([1, 2, 5, 10])
    return float(choices[np.abs(np.log(choices / value)).argmin()])


def _scale_bar(axes: Axes, span: float, left: float, bottom: float) -> None:
    length = _round_number(span / 8)
    axes.plot([left, left + length], [bottom - 0.07 * span] * 2, color=MUTED, linewidth=1.5)
    axes.text(left + length + span / 60, bottom - 0.07 * span, f"{length:g} km", color=MUTED, fontsize=7, va="center")


def shape(places: pl.DataFrame) -> float:
    """Height over width, within what a page has room for."""
    lat, lon = (located(places)[key].to_numpy() for key in ("lat", "lon"))
    return float(np.clip(0.2 + np.ptp(lat) / max(np.ptp(lon) * np.cos(np.radians(lat[0])), 1e-9), 0.4, 1))
