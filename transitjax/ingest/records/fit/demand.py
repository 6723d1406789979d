"""Origin-destination rates from counts of boardings and alightings."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from transitjax.scenario.schema.parts import Demand

_SMALLEST_PER_HOUR = 5e-4


def balance(boarded: np.ndarray, alighted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Counts that some set of journeys could give. Boardings are trusted, and alightings scaled to them.

    Those who board at the last stop or alight at the first belong to the bus's next trip or its last.
    """
    on, off = np.append(boarded[:-1], 0), np.append(0, alighted[1:])
    gone = np.cumsum(off) * on.sum() / off.sum() if off.sum() > 0 else np.zeros(len(off))
    gone = np.minimum(gone, np.cumsum(on) - on)
    gone[-1] = on.sum()
    return on, np.maximum(np.diff(gone, prepend=0), 0)


def fit_journeys(boarded: np.ndarray, alighted: np.ndarray | None, prior: np.ndarray | None = None) -> np.ndarray:
    """[origin, destination], by iterative proportional fitting. Without alightings, the prior picks destinations.

    Without a prior, everyone on board is equally likely to be the next to alight.
    """
    journeys = np.triu(np.ones((len(boarded),) * 2), 1)
    if prior is not None and prior.sum() > 0:
        # A little of every pair, so that counts which the prior cannot explain are still met.
        journeys = prior / prior.sum() + 1e-3 * journeys / journeys.sum()
    on, off = balance(boarded, np.zeros(len(boarded)) if alighted is None else alighted)
    for _ in range(2000):
        journeys *= (on / np.maximum(journeys.sum(axis=1), 1e-300))[:, None]
        arriving = journeys.sum(axis=0)
        if alighted is None or np.abs(arriving - off).max() <= 1e-6 * on.sum():
            return journeys
        journeys *= np.maximum(off, 1e-12) / np.maximum(arriving, 1e-100)
    return journeys * (on / np.maximum(journeys.sum(axis=1), 1e-300))[:, None]


def legs_by_line(demand: Sequence[Demand], lengths: Mapping[str, int]) -> dict[str, np.ndarray]:
    """Passengers per hour by [origin, destination] on each line, as its counters would see them."""
    legs = {line: np.zeros((stops, stops)) for line, stops in lengths.items()}
    for flow in demand:
        legs[flow.line][flow.origin - 1, flow.destination - 1] += flow.per_hour
        if flow.to_line and flow.to_origin and flow.to_destination:
            legs[flow.to_line][flow.to_origin - 1, flow.to_destination - 1] += flow.per_hour
    return legs


def flows(legs: Mapping[str, np.ndarray], former: Sequence[Demand] = ()) -> list[Demand]:
    """The flows that make up these legs.

    Counters cannot see who changes lines. Each connection among the `former` flows therefore keeps its
    share of those who alight there or of those who board, whichever gives fewer passengers.
    """
    before = legs_by_line(former, {line: len(table) for line, table in legs.items()})
    connections: dict[tuple[str, int, str, int, float | None], float] = defaultdict(float)
    for flow in former:
        if flow.to_line and flow.to_origin and flow.per_hour > 0:
            connections[flow.line, flow.destination - 1, flow.to_line, flow.to_origin - 1, flow.walk_s] += flow.per_hour
    direct = {line: table.copy() for line, table in legs.items()}
    rows: list[dict[str, Any]] = []
    for (line, off, to_line, on, walk), per_hour in connections.items():
        growth = min(
            legs[line][:, off].sum() / before[line][:, off].sum(), legs[to_line][on].sum() / before[to_line][on].sum()
        )
        origins, destinations = direct[line][:, off], direct[to_line][on]
        changing = min(per_hour * growth, origins.sum(), destinations.sum())
        if changing > _SMALLEST_PER_HOUR:
            for origin, destination, share in _pair_off(origins, destinations):
                first = {"line": line, "origin": origin + 1, "destination": off + 1, "per_hour": changing * share}
                onward = {"to_line": to_line, "to_origin": on + 1, "to_destination": destination + 1, "walk_s": walk}
                rows.append(first | onward)
            origins *= 1 - changing / origins.sum()
            destinations *= max(0, 1 - changing / destinations.sum())
    for line, table in direct.items():
        for origin, destination in np.argwhere(table > _SMALLEST_PER_HOUR).tolist():
            per_hour = table[origin, destination]
            rows.append({"line": line, "origin": origin + 1, "destination": destination + 1, "per_hour": per_hour})
    return [Demand(**row | {"per_hour": round(row["per_hour"], 3)}) for row in rows]


def _pair_off(origins: np.ndarray, destinations: np.ndarray) -> list[tuple[int, int, float]]:
    """Few (origin, destination, share) with these margins. The simulator pools a connection's passengers anyway."""
    first, second = (np.cumsum(weights) / weights.sum() for weights in (origins, destinations))
    edges = np.unique(np.concatenate([[0], first, second]))
    middles = (edges[1:] + edges[:-1]) / 2
    pairs = zip(np.searchsorted(first, middles), np.searchsorted(second, middles), np.diff(edges), strict=True)
    return [(int(origin), int(destination), float(share)) for origin, destination, share in pairs if share > 1e-6]
