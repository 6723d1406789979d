"""Schematic lines and plausible demand, for the scripts that make the bundled examples."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from transitjax.scenario.earth import METRES_PER_DEGREE
from transitjax.scenario.schema.parts import Demand, Line, Stop


class Road(NamedTuple):
    """Running time is `lost_s` for pulling out and in, and the distance at `cruise_kmh`. `cv` is a line's mean."""

    lost_s: float
    cruise_kmh: float
    cv: float


class Riders(NamedTuple):
    """A line's gravity model: a stop draws by its `pull`, and rides of `ride_m` are the likeliest."""

    line: Line
    pull: Sequence[float]
    ride_m: float

    def shares(self) -> np.ndarray:
        """[origin, destination], adding up to 1."""
        along = np.cumsum([0, *(stop.distance_m or 0 for stop in self.line.stops[:-1])])
        length = np.maximum(along - along[:, None], 0)
        shares = np.outer(self.pull, self.pull) * length * np.exp(-length / self.ride_m)
        return shares / shares.sum()


def moved(place: tuple[float, float], metres: float, bearing: float) -> tuple[float, float]:
    lat, lon = place
    north, east = (metres * part(math.radians(bearing)) / METRES_PER_DEGREE for part in (math.cos, math.sin))
    return lat + north, lon + east / math.cos(math.radians(lat))


def lay_out(
    spacing: Sequence[float], bearings: Sequence[float], anchor: int, place: tuple[float, float]
) -> list[tuple[float, float]]:
    """The stops' coordinates, with the stop of index `anchor` at `place`."""
    places = [place]
    for link in range(anchor, len(spacing)):
        places.append(moved(places[-1], spacing[link], bearings[link]))
    for link in reversed(range(anchor)):
        places.insert(0, moved(places[0], -spacing[link], bearings[link]))
    return [(round(lat, 5), round(lon, 5)) for lat, lon in places]


def stops_along(ids: Sequence[str], spacing: Sequence[float], road: Road) -> list[Stop]:
    means = road.lost_s + 3.6 * np.array(spacing) / road.cruise_kmh
    # Delays along a link add up independently, so variance grows in step with the mean.
    sds = road.cv * means**0.5 / np.mean(means**-0.5)
    linked = [
        Stop(stop=stop, distance_m=metres, run_mean_s=round(mean, 1), run_sd_s=round(sd, 1))
        for stop, metres, mean, sd in zip(ids[:-1], spacing, means, sds, strict=True)
    ]
    return [*linked, Stop(stop=ids[-1])]


def direct_flows(riders: Riders, per_hour: float) -> list[Demand]:
    rates = np.round(per_hour * riders.shares(), 3)
    return [
        Demand(line=riders.line.line, origin=origin + 1, destination=end + 1, per_hour=rates[origin, end])
        for origin, end in np.argwhere(rates).tolist()
    ]


def transfer_flows(first: Riders, off: int, second: Riders, on: int, per_hour: float, walk_s: float) -> list[Demand]:
    """Those who leave one line at the stop of index `off` and join another at `on`.

    Only the totals by origin and by destination affect a result. Pairing the two in order along the
    lines keeps those totals, and takes a row for each stop instead of one for each pair.
    """
    origins, ends = (np.cumsum(legs) / legs.sum() for legs in (first.shares()[:, off], second.shares()[on]))
    cuts = np.unique([0, *origins, *ends])
    return [
        Demand(
            line=first.line.line,
            origin=int(np.searchsorted(origins, middle)) + 1,
            destination=off + 1,
            per_hour=rate,
            to_line=second.line.line,
            to_origin=on + 1,
            to_destination=int(np.searchsorted(ends, middle)) + 1,
            walk_s=walk_s,
        )
        for middle, rate in zip((cuts[1:] + cuts[:-1]) / 2, np.round(per_hour * np.diff(cuts), 3), strict=True)
        if rate > 0
    ]
