"""Invented demand, since GTFS has none: boardings, alightings and loads as if every journey were equally likely."""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence

import numpy as np

from transitjax.ingest.gtfs.transfers import Calling, Transfer
from transitjax.scenario.schema.parts import Demand, Dwell

MAX_INFLOW = 0.5
"""Transfers to a line as a share of its own passengers, lest a busy line swamp a rare one by assumption alone."""


def assume_demand(
    names: Sequence[str], lines: Sequence[Calling], per_hour: np.ndarray, transfers: Sequence[Transfer], share: float
) -> list[Demand]:
    """`per_hour` journeys begin on each line. `share` of them go on to other lines, the busier the more."""
    boards, alights = ([np.flatnonzero(line.stops[column]) for line in lines] for column in ("boards", "alights"))
    changing = np.zeros((len(lines), len(lines)))
    for transfer in transfers:
        changing[transfer.line, transfer.to_line] = per_hour[transfer.to_line]
    changing *= (share * per_hour / np.maximum(changing.sum(axis=1), 1e-9))[:, None]
    changing *= np.minimum(1, max(MAX_INFLOW, share) * per_hour / np.maximum(changing.sum(axis=0), 1e-9))

    flows = []
    for line, name in enumerate(names):
        direct = per_hour[line] - changing[line].sum()
        flows += [
            Demand(line=name, origin=origin + 1, destination=end + 1, per_hour=_rounded(direct * part))
            for (origin, end), part in sorted(_journeys(boards[line], alights[line]).items())
        ]
    for line, stop, to_line, to_stop, walk_s in transfers:
        origins, ends = boards[line][boards[line] < stop], alights[to_line][alights[to_line] > to_stop]
        # The model sees only the totals by origin and by destination, so n + m rows say what n * m would.
        n, m = len(origins), len(ends)
        cuts = np.union1d(np.arange(n + 1) * m, np.arange(m + 1) * n)
        flows += [
            Demand(
                line=names[line],
                origin=int(origins[cut // m]) + 1,
                destination=stop + 1,
                per_hour=_rounded(changing[line, to_line] * width / (n * m)),
                to_line=names[to_line],
                to_origin=to_stop + 1,
                to_destination=int(ends[cut // n]) + 1,
                walk_s=walk_s,
            )
            for cut, width in zip(cuts, np.diff(cuts), strict=False)
        ]
    return [flow for flow in flows if flow.per_hour > 0]


def _journeys(boards: np.ndarray, alights: np.ndarray) -> dict[tuple[int, int], float]:
    """Shares of journeys with the same totals by stop as all pairs alike would have."""
    on = {int(stop): int((alights > stop).sum()) for stop in boards}
    off = {int(stop): int((boards < stop).sum()) for stop in alights}
    return few_journeys(on, off)


def few_journeys(on: Mapping[int, int], off: Mapping[int, int]) -> dict[tuple[int, int], float]:
    """Shares of journeys, at most four for each stop, by which so many board and alight at each stop.

    Half of those who alight are the longest on board, and half the last to board, which gives long rides and short.
    """
    shares: dict[tuple[int, int], float] = defaultdict(float)
    everyone = 2 * sum(on.values())
    for end in (0, -1):
        aboard: deque[list[int]] = deque()
        for stop in sorted(on.keys() | off.keys()):
            leaving = off.get(stop, 0)
            while leaving:
                taken = min(leaving, aboard[end][1])
                shares[aboard[end][0], stop] += taken / everyone
                aboard[end][1] -= taken
                leaving -= taken
                if not aboard[end][1]:
                    del aboard[end]
            if on.get(stop):
                aboard.append([stop, on[stop]])
    return shares


def _rounded(rate: float) -> float:
    return float(f"{rate:.5g}") if rate > 1e-9 else 0.0


def service_times(flows: Sequence[Demand], stops: dict[str, int], headways: Sequence[float]) -> list[np.ndarray]:
    """The mean seconds that each line's buses spend at each stop, under the default dwell model."""
    dwell = Dwell()
    per_hour = {name: np.zeros(count) for name, count in stops.items()}
    for flow in flows:
        for line, on, off in (
            (flow.line, flow.origin, flow.destination),
            (flow.to_line, flow.to_origin, flow.to_destination),
        ):
            if line and on and off:
                per_hour[line][on - 1] += flow.per_hour * dwell.boarding_s
                per_hour[line][off - 1] += flow.per_hour * dwell.alighting_s
    return [dwell.door_s + busy * headway / 3600 for busy, headway in zip(per_hour.values(), headways, strict=True)]
