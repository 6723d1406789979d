"""Invented demand, since GTFS has none: every journey that a line allows is equally likely."""

from collections.abc import Sequence

import numpy as np

from transitjax.errors import InputError
from transitjax.ingest.gtfs.transfers import Calling, Transfer
from transitjax.scenario.checks import MAX_FLOWS
from transitjax.scenario.parts import Demand, Dwell

MAX_INFLOW = 0.5
"""Transfers to a line as a share of its own passengers, lest a busy line swamp a rare one by assumption alone."""


def assume_demand(
    names: Sequence[str], lines: Sequence[Calling], per_hour: np.ndarray, transfers: Sequence[Transfer], share: float
) -> list[Demand]:
    """`per_hour` journeys begin on each line. `share` of them go on to other lines, the busier the more."""
    boards, alights = ([np.flatnonzero(line.stops[column]) for line in lines] for column in ("boards", "alights"))
    journeys = [np.argwhere(on[:, None] < off) for on, off in zip(boards, alights, strict=True)]
    if sum(map(len, journeys)) > MAX_FLOWS:
        raise InputError(f"these routes are past the limit of {MAX_FLOWS:,} passenger flows; name fewer")
    changing = np.zeros((len(lines), len(lines)))
    for transfer in transfers:
        changing[transfer.line, transfer.to_line] = per_hour[transfer.to_line]
    changing *= (share * per_hour / np.maximum(changing.sum(axis=1), 1e-9))[:, None]
    changing *= np.minimum(1, max(MAX_INFLOW, share) * per_hour / np.maximum(changing.sum(axis=0), 1e-9))

    flows = []
    for line, name in enumerate(names):
        rate = _rounded((per_hour[line] - changing[line].sum()) / len(journeys[line]))
        flows += [
            Demand(line=name, origin=int(boards[line][i]) + 1, destination=int(alights[line][j]) + 1, per_hour=rate)
            for i, j in journeys[line]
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
