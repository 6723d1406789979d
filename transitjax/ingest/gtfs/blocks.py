"""Which trips one vehicle runs in turn: as `block_id` says, or chained at terminals."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import polars as pl

from transitjax.ingest.gtfs.distances import straight_m
from transitjax.ingest.gtfs.feed import counted, note, some

_TERMINAL_M = 300
_LONGEST_LAYOVER_S = 3600
_LONGEST_DEADHEAD_S = 6 * 3600


@dataclass(eq=False)
class Run:
    """A trip of a line, and what is found out about its vehicle."""

    line: int
    start: float
    end: float
    stated_block: str | None
    block: str | None = None
    deadhead_s: float = 0
    layover_s: float | None = None
    """As published, before this trip and apart from the deadhead. None if the vehicle comes from elsewhere."""


def follow_blocks(runs: list[Run], others: pl.DataFrame) -> int:
    """Link the runs as the feed does, and return how many come from a trip that is not imported.

    `others` has the `block`, `departure` and `duration` of such trips, and whether each `carries` passengers.
    """
    blocks: dict[str, list[tuple[float, Run | tuple[float, bool]]]] = defaultdict(list)
    for block, departure, duration, carries in others.select("block", "departure", "duration", "carries").rows():
        blocks[block].append((departure, (duration, carries)))
    for run in runs:
        if run.stated_block is not None:
            blocks[run.stated_block].append((run.start, run))
    overlapping, interrupted, taken = [], 0, set(blocks)
    for block, trips in blocks.items():
        before, deadhead, elsewhere, parts = None, 0.0, False, 0
        for _, trip in sorted(trips, key=lambda item: item[0]):
            if not isinstance(trip, Run):
                deadhead, elsewhere = deadhead + max(trip[0], 0), elsewhere or trip[1]
                continue
            overlaps = before is not None and (trip.start < before.end or trip.start == before.start)
            if before is None or elsewhere or overlaps:
                parts += 1
                while parts > 1 and f"{block} ({parts})" in taken:
                    parts += 1
                trip.block = block if parts == 1 else f"{block} ({parts})"
                overlapping += [block] if overlaps else []
                interrupted += elsewhere
            else:
                trip.block, trip.deadhead_s = before.block, min(deadhead, trip.start - before.end, _LONGEST_DEADHEAD_S)
                trip.layover_s = trip.start - before.end - trip.deadhead_s
            before, deadhead, elsewhere = trip, 0, False
    if overlapping:
        note(
            f"trips.txt: in blocks {some(list(Counter(overlapping)))}, {counted(len(overlapping), 'trip')} would start "
            "before the vehicle's previous one ends; each gets a vehicle of its own"
        )
    return interrupted


def chain_at_terminals(runs: list[Run], families: list[str], ends: np.ndarray, layover_s: float) -> None:
    """Give each run without a block the vehicle of its route that has stood longest at its first stop.

    `ends` is [line, (first, last), (latitude, longitude)].
    """
    standing: dict[str, list[Run]] = defaultdict(list)
    taken, made = {run.block for run in runs}, 0
    for run in sorted((run for run in runs if run.block is None), key=lambda run: run.start):
        fleet = standing[families[run.line]]
        fleet[:] = [each for each in fleet if each.end + _LONGEST_LAYOVER_S >= run.start]
        near = straight_m(ends[[each.line for each in fleet], 1], ends[run.line, 0]) <= _TERMINAL_M
        free = [each for each, here in zip(fleet, near, strict=True) if here and each.end + layover_s <= run.start]
        if free and (before := min(free, key=lambda each: each.end)).start < run.start:
            fleet.remove(before)
            run.block, run.layover_s = before.block, run.start - before.end
        while run.block is None:
            made += 1
            run.block = None if f"chained {made}" in taken else f"chained {made}"
        fleet.append(run)
