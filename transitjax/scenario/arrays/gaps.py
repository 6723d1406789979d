"""The published gaps between buses, against which a day's gaps are measured."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from transitjax.numerics.indexing import NOWHERE
from transitjax.scenario.arrays.published import LineTimes
from transitjax.scenario.arrays.queues import Call
from transitjax.scenario.schema.description import Scenario

Link = tuple[str, str]
"""A place and the next. Both directions often call at one stop, and their buses do not fill each other's gaps."""


def shared_links(scenario: Scenario) -> dict[Link, list[Call]]:
    """The links that two lines or more run, with the calls at which they begin."""
    calls: dict[Link, list[Call]] = defaultdict(list)
    for i, line in enumerate(scenario.lines):
        for k, link in enumerate(pairwise(stop.place for stop in line.stops)):
            if not line.stops[k].no_pickup:
                calls[link].append((i, k))
    return {link: own for link, own in calls.items() if own[0][0] != own[-1][0]}


def published_waits(times: list[LineTimes], measured: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """By [line, stop], the mean wait of a passenger who comes at random, if the measured trips run as published."""
    waits = np.zeros(shape)
    for wait, line, flags in zip(waits, times, measured, strict=True):
        # The day's first trip has no gap.
        gaps = line.gap[1:][flags[1 : len(line.gap)] > 0]
        wait[: gaps.shape[1]] = (gaps**2).sum(axis=0) / np.maximum(2 * gaps.sum(axis=0), 1e-9)
    return waits


class SharedGaps(NamedTuple):
    """The published gaps among all lines, on the links on which two lines or more have measured trips."""

    link: np.ndarray
    """By [line, stop], the link's number, or NOWHERE."""
    usual: np.ndarray
    """By [line, stop], the link's mean gap. Lines may be published together, so a bus's own would excuse bunching."""
    wait: np.ndarray
    """By link, the mean wait of a passenger who comes at random."""


def shared_gaps(
    scenario: Scenario, starts: list[np.ndarray], times: list[LineTimes], measured: np.ndarray, shape: tuple[int, int]
) -> SharedGaps:
    link, usual, serving = np.full(shape, NOWHERE), np.zeros(shape), measured.any(axis=1)
    waits: list[float] = []
    for calls in shared_links(scenario).values():
        due = np.concatenate([starts[line] + times[line].departure[:, stop] for line, stop in calls])
        counts = np.concatenate([measured[line, : len(starts[line])] > 0 for line, _ in calls])
        order = np.lexsort((counts, due))
        gaps = np.diff(due[order])[counts[order][1:]]
        if len({line for line, _ in calls if serving[line]}) > 1 and gaps.sum() > 0:
            for call in calls:
                link[call], usual[call] = len(waits), gaps.mean()
            waits.append((gaps**2).sum() / (2 * gaps.sum()))
    return SharedGaps(link=link, usual=usual, wait=np.array(waits, float))
