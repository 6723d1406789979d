"""From the service that a feed publishes to a scenario's lines, demand and assumptions."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from transitjax.ingest.gtfs.assumed import USUAL_LAYOVER_S, Assumed
from transitjax.ingest.gtfs.blocks import Run, chain_at_terminals, follow_blocks
from transitjax.ingest.gtfs.demand import assume_demand, service_times
from transitjax.ingest.gtfs.distances import DETOUR
from transitjax.ingest.gtfs.every_day import live_timetable
from transitjax.ingest.gtfs.feed import Feed, counted, note, some
from transitjax.ingest.gtfs.lines import headway_of, link_lengths, make_line, positions
from transitjax.ingest.gtfs.periods import running_factors
from transitjax.ingest.gtfs.published import TIMEPOINT_EVERY_S, Published, published
from transitjax.ingest.gtfs.ridership.demand import with_ridership
from transitjax.ingest.gtfs.running import running_times
from transitjax.ingest.gtfs.service import Service
from transitjax.ingest.gtfs.transfers import Calling, find_transfers


def describe(
    feed: Feed, routes: pl.DataFrame, service: Service, assumed: Assumed, ridership: Path | None
) -> dict[str, Any]:
    lines, stops = service.lines, service.stops
    by_id = {route["route_id"]: route for route in routes.iter_rows(named=True)}
    about = [by_id[line.route] for line in lines]
    labels = [route["short_name"] or route["long_name"] or route["route_id"] for route in about]
    calling = [
        Calling(route["route_id"], f"{route['agency_id']} {label}", own, line.trips["trip_id"])
        for route, label, own, line in zip(about, labels, stops, lines, strict=True)
    ]
    headways = [headway_of(line) for line in lines]
    places = [positions(line, own) for line, own in zip(lines, stops, strict=True)]
    lengths, guessed, roads = link_lengths(feed, lines, places)

    per_hour = np.array([assumed.per_hour(headway) for headway in headways])
    # A line that does not run in the window neither gives nor takes transfers.
    busy = per_hour * [line.inside.any() for line in lines]
    transfers = find_transfers(feed, calling, assumed.walk_m, busy) if assumed.transfer_share else []
    demand = assume_demand([line.name for line in lines], calling, per_hour, transfers, assumed.transfer_share)
    assumptions = assumed.sentences(demand)
    if ridership is not None:
        demand, assumptions = with_ridership(ridership, feed, service, headways, demand, assumptions)
    dwells = service_times(demand, {line.name: len(line.stops) for line in lines}, headways)

    links, times, factors = [], [], []
    for line, own, metres, dwell, route in zip(lines, stops, lengths, dwells, about, strict=True):
        links.append(np.array([metres, running_times(line, metres, dwell[:-1], route["bus"])]))
        times.append(published(line, links[-1][1] + dwell[:-1], (own["boards"] | own["alights"]).to_numpy()))
        factors += running_factors(line, times[-1], running_s=links[-1][1].sum())
    runs, on_vehicles = _vehicles(service, times, calling, places, assumed)

    frequency: dict[tuple[str, str | None], float] = defaultdict(float)
    for line, headway in zip(lines, headways, strict=True):
        frequency[line.route, line.direction] += line.inside.any() / headway
    described = []
    for i, line in enumerate(lines):
        made = make_line(line, labels[i], stops[i], links[i], times[i], runs[i], assumed)
        together = min(headways[i], 1 / max(frequency[line.route, line.direction], 1e-9))
        timed = assumed.timed(together) if line.keeps_times else assumed.timed_share or 0
        described.append(made | {"headway_s": headways[i], "timed_share": timed})

    assumptions += on_vehicles + _on_times(service, times) + _on_frequencies(service)
    if guessed:
        assumptions.append(f"distances: {DETOUR:g} times the straight line on {counted(guessed, 'link')}")
    timetable = service.every_day and live_timetable(feed, service.every_day, roads)
    return {
        "lines": described,
        "demand": demand,
        "factors": factors,
        "assumptions": assumptions,
        "live_timetable": timetable,
    }


def _vehicles(
    service: Service, times: list[Published], calling: list[Calling], places: list[np.ndarray], assumed: Assumed
) -> tuple[list[list[Run]], list[str]]:
    """Each line's runs, and what is assumed of their vehicles."""
    runs = [
        [
            Run(i, start, start + duration, block)
            for (start, block), duration in zip(
                line.trips.select("departure", "block").rows(), own.times[:, -1], strict=True
            )
        ]
        for i, (line, own) in enumerate(zip(service.lines, times, strict=True))
    ]
    every = [run for own in runs for run in own]
    sentences, shorter = [], []
    if interrupted := follow_blocks(every, service.others):
        sentences.append(f"other routes: the vehicle comes from one in good time for {counted(interrupted, 'trip')}")
    if loose := sum(run.block is None for run in every):
        which = "any trip" if loose == len(every) else counted(loose, "trip")
        if assumed.chain_trips:
            ends = np.array([own[[0, -1]] for own in places])
            chain_at_terminals(every, [line.family for line in calling], ends, assumed.min_layover_s)
            sentences.append(f"blocks: the feed gives none for {which}, so a route's trips are chained at terminals")
        else:
            sentences.append(
                f"blocks: the feed gives none for {which}, so each has a vehicle of its own and a hold delays no "
                "later trip; --chain-trips chains them at terminals"
            )
    if any(run.layover_s is not None for run in every):
        sentences.append(f"layover: at least {assumed.min_layover_s:g} s, or a line's shortest published one if less")
    for line, own in zip(service.lines, runs, strict=True):
        short = [run.layover_s for run in own if run.layover_s is not None and run.layover_s < assumed.min_layover_s]
        if short:
            shorter.append(f"{line.name} ({min(short):g} s, with {len(short):,} shorter than asked)")
    if shorter and assumed.min_layover_s != USUAL_LAYOVER_S:
        note(
            f"the least layover of {assumed.min_layover_s:g} s is lowered to the shortest published one on lines "
            f"{', '.join(shorter[:8])}{' and more' * (len(shorter) > 8)}; to enforce it, type it into lines.csv"
        )
    return runs, sentences


def _on_frequencies(service: Service) -> list[str]:
    if not (loose := sum(not line.keeps_times for line in service.lines)):
        return []
    return [
        f"timetable: frequencies.txt promises only the gap between buses on {counted(loose, 'line')}, so they leave "
        "the first stop evenly and wait for no time after it, nobody aims at a trip, and on time means little"
    ]


def _on_times(service: Service, times: list[Published]) -> list[str]:
    if mended := [line.name for line, own in zip(service.lines, times, strict=True) if own.mended]:
        note(f"stop_times.txt: times that run backwards are interpolated, on lines {some(mended)}")
    if not (chosen := sum(own.chosen for own in times)):
        return []
    return [
        f"timepoints: the feed marks none on {counted(chosen, 'line')}, so they are the first stop and one about "
        f"every {TIMEPOINT_EVERY_S // 60} min"
    ]
