"""The horizon's equations as plain loops over lines, buses, origins and destinations. No JAX.

A case is a small made-up horizon: line 0 meets each other line at stop `hub`. Passengers are kept by
destination, as in the paper; a destination of `stops` or more lies past the horizon.
"""

import math
from collections import Counter
from types import SimpleNamespace

import numpy as np


def random_case(seed, lines=3, buses=3, stops=5, hub=2):
    rng = np.random.default_rng(seed)
    links = [(p, 0) for p in range(1, lines)] + [(0, p) for p in range(1, lines)]
    later = np.triu(np.ones((stops, stops + 1)), 1)
    first = np.sort(rng.integers(0, hub + 2, (lines, buses)))[:, ::-1]
    case = SimpleNamespace(
        lines=lines, buses=buses, stops=stops, hub=hub, links=links, first=first,
        door=rng.uniform(0, 8), board=rng.uniform(0.5, 3), alight=rng.uniform(0.5, 2), shared=seed % 3 > 0,
        capacity=rng.uniform(25, 70, lines),
        weights=rng.uniform(0.5, 3, 6),
        od=rng.uniform(0, 0.025, (lines, stops, stops + 1)) * later,
        # The share of those bound for the hub who take each link, and where they then go.
        changing=rng.uniform(0, 0.4, len(links)),
        onward=rng.dirichlet(np.ones(stops - hub), lines),
        walk=rng.uniform(0, 60, len(links)),
        width=rng.uniform(3, 20) * (seed % 2),
        walking=rng.uniform(0, 6, len(links)),
        walking_ready=rng.uniform(0, 150, len(links)),
        run=rng.uniform(40, 120, (lines, stops)),
        served=rng.uniform(-300, -60, (lines, stops)),
        denied=rng.uniform(0, 5, (lines, stops)) * (rng.random((lines, stops)) < 0.3) * later.sum(1).astype(bool),
        next_bus=rng.uniform(1500, 1800, lines),
        arrival=rng.uniform(0, 160, (lines, buses)).cumsum(axis=1),
        riders=rng.uniform(0, 5, (lines, buses, stops + 1)) * (np.arange(stops + 1) >= first[..., None]),
        hold=rng.uniform(0, 30, (lines, buses, stops)),
        run_change=rng.uniform(-5, 15, (lines, buses, stops)),
    )  # fmt: skip
    return case


def _service(case, alighting, boarding):
    off, on = case.alight * alighting, case.board * boarding
    return case.door + (off + on if case.shared else max(off, on))  # eq. 24


def _boarders(case, arrival, alighting, queue, rate, served, room):
    """Eqs. 11, 22 and 24 by repeated substitution, where the model has a closed form."""
    start, count, rate = float(arrival + case.door + case.shared * case.alight * alighting), queue, float(rate)
    while (more := queue + rate * max(start + case.board * count - served, 0)) - count > 1e-13:
        count = more
    return min(count, room)


def passenger_seconds(case):
    """Riding, dwell, holding, waiting, transfer and denied; and how many were denied."""
    total = Counter()
    on_board, clock = case.riders.copy(), case.arrival.copy()
    for stop in range(case.stops):
        groups = _feeder_groups(case, on_board, clock) if stop == case.hub else []
        for line in range(case.lines):
            mine = [group for group in groups if group.target == line]
            _serve_stop(case, total, line, stop, on_board[line], clock[line], mine)
    return [total[name] for name in ("riding", "dwell", "holding", "waiting", "transfer", "denied")], total["refused"]


def _feeder_groups(case, on_board, clock):
    groups = []
    for k, (source, target) in enumerate(case.links):
        ready = case.walking_ready[k]
        groups.append(SimpleNamespace(target=target, people=case.walking[k], since=ready - case.walk[k], ready=ready))
        for bus in range(case.buses):
            if case.first[source, bus] <= case.hub:
                people, since = on_board[source, bus, case.hub] * case.changing[k], clock[source, bus]  # eq. 16
                groups.append(SimpleNamespace(target=target, people=people, since=since, ready=since + case.walk[k]))
    return groups


def _serve_stop(case, total, line, stop, on_board, clock, groups):
    def in_time(group, departure):  # eq. 17
        margin = departure - group.ready + 0.05
        return (1 + math.tanh(margin / case.width / 2)) / 2 if case.width else float(margin > 0)

    def newly(group, departure):  # eq. 18
        return group.people * (in_time(group, departure) - in_time(group, served))

    rates, served = case.od[line, stop], case.served[line, stop]
    onward = np.concatenate([np.zeros(case.hub + 1), case.onward[line]])
    queue = case.denied[line, stop] * rates / rates.sum()
    total["transfer"] += sum(group.people * in_time(group, served) * (served - group.since) for group in groups)
    for bus in range(case.buses):
        if case.first[line, bus] > stop:
            continue
        alighting, on_board[bus, stop] = on_board[bus, stop], 0  # eqs. 13-15
        staying = on_board[bus].sum()
        room = max(case.capacity[line] - staying, 0)
        visit = (case, clock[bus], alighting)
        alone = _service(case, alighting, _boarders(*visit, queue.sum(), rates.sum(), served, room))
        present = max(sum(newly(group, clock[bus] + alone) for group in groups), 0)
        service = _service(case, alighting, _boarders(*visit, queue.sum() + present, rates.sum(), served, room))
        departure = clock[bus] + service + case.hold[line, bus, stop]  # eq. 22
        latest = max(departure, served)
        headway = latest - served
        total["waiting"] += rates.sum() * headway**2 / 2  # eq. 6
        total["transfer"] += sum(newly(group, latest) * (latest - group.since) for group in groups)  # eq. 7
        total["denied"] += queue.sum() * headway  # eq. 8
        wanting = queue + rates * headway + onward * sum(newly(group, latest) for group in groups)  # eqs. 11-12
        refused = max(wanting.sum() - room, 0)  # eq. 19
        queue = wanting * (refused / wanting.sum() if refused else 0)  # eqs. 20-21
        on_board[bus] += wanting - queue  # eqs. 9-10
        running = case.run[line, stop] + case.run_change[line, bus, stop]
        total["dwell"] += staying * service  # eq. 4
        total["holding"] += staying * case.hold[line, bus, stop]
        total["riding"] += on_board[bus].sum() * running  # eq. 5
        total["refused"] += refused
        clock[bus], served = departure + running, latest  # eq. 23
    for group in groups:
        total["transfer"] += (
            group.people * (1 - in_time(group, served)) * (max(case.next_bus[line], group.ready) - group.since)
        )
