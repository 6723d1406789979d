"""One route, direction or stop under several names, which would otherwise run several times over."""

import dataclasses
import re
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from transitjax.ingest.records.read.account import Account, some, warn
from transitjax.ingest.records.read.days import is_weekday
from transitjax.ingest.records.read.visits import Records

_ALIKE = 0.6
"""Two names may be one service if this share of their steps from stop to stop is common to both."""


class _Service(NamedTuple):
    name: tuple[str, str]
    """The route and the direction."""
    spellings: set[tuple[str, str]]
    """Of its name, and of the names that have been taken for it."""
    days: set[int]
    steps: set[tuple[str, str]]


def spelling(name: str) -> str:
    """What `05`, `5` and `5.0` have in common, or `Inbound` and `INBOUND`."""
    return re.sub(r"^0*(\d+)(?:[.,]0+)?$", r"\1", name.casefold())


def with_one_name_each(records: Records, account: Account) -> Records:
    """Ids are text, so `05` is not `5`. It takes the same stops, or days that never meet, to show that two are one."""
    visits = _with_one_spelling_of_stops(records.visits, account)
    kept: dict[tuple[str, str], list[_Service]] = defaultdict(list)
    renamed = {}
    for service in _services(visits):
        sharing_a_step = {id(other): other for step in sorted(service.steps) for other in kept[step]}
        same = next((other for other in sharing_a_step.values() if _are_one(service, other, records.dated)), None)
        if same is None:
            for step in service.steps:
                kept[step].append(service)
        else:
            same.days.update(service.days)
            same.spellings.update(service.spellings)
            renamed[service.name] = same.name
    if not renamed:
        return dataclasses.replace(records, visits=visits)
    pairs = [f"{_in_words(old)} as {_in_words(new)}" for old, new in renamed.items()]
    warn(
        f"some routes or directions serve the same stops under another spelling or on other days, so they are taken "
        f"as one: {some(pairs, 6)}; to keep them apart, choose one with --routes"
    )
    names = pl.DataFrame([(*old, *new) for old, new in renamed.items()], ["route", "direction", "r", "d"], orient="row")

    def rename(frame: pl.DataFrame) -> pl.DataFrame:
        frame = frame.join(names, on=["route", "direction"], how="left", maintain_order="left")
        return frame.with_columns(route=pl.coalesce("r", "route"), direction=pl.coalesce("d", "direction")).drop(
            "r", "d"
        )

    return dataclasses.replace(records, visits=rename(visits), unseen=rename(records.unseen))


def _with_one_spelling_of_stops(visits: pl.DataFrame, account: Account) -> pl.DataFrame:
    """A spreadsheet that has saved some days' files has taken the zeros off their ids."""
    by_spelling = defaultdict(list)
    for stop, days in visits.group_by("stop").agg(pl.col("day").unique()).sort("stop").rows():
        by_spelling[spelling(stop)].append((stop, set(days)))
    renamed: dict[str, str] = {}
    for forms in by_spelling.values():
        (usual, days), *others = sorted(forms, key=lambda form: -len(form[0]))
        renamed |= {stop: usual for stop, own in others if days.isdisjoint(own)}
    if renamed:
        pairs = [f"{old} as {new}" for old, new in renamed.items()]
        account.notes.append(f"some stops are spelt in another way on some days, and are read as one: {some(pairs, 4)}")
    return visits.with_columns(pl.col("stop").replace(renamed))


def _services(visits: pl.DataFrame) -> list[_Service]:
    """Each route and direction with its commonest path. Those to keep come first: the most used, then the newest."""
    trips = visits.group_by("run").agg(pl.first("day", "route", "direction"), "stop")
    trips = trips.with_columns(
        of_route=pl.len().over("route"),
        latest=pl.max("day").over("route"),
        alike=pl.len().over("route", "direction", "stop"),
    )
    services = trips.group_by("route", "direction").agg(
        pl.first("of_route", "latest"),
        trips=pl.len(),
        days=pl.col("day").unique(),
        path=pl.col("stop").sort_by(pl.col("alike") * pl.col("stop").list.len(), "run").last(),
    )
    services = services.sort("of_route", "latest", "trips", "route", "direction", descending=[True] * 3 + [False] * 2)
    rows = services.select("route", "direction", "days", "path").rows()
    return [
        _Service(
            name=(route, way), spellings={(spelling(route), spelling(way))}, days=set(days), steps=set(pairwise(path))
        )
        for route, way, days, path in rows
    ]


def _are_one(service: _Service, other: _Service, dated: bool) -> bool:
    # Trips that lack a direction are fitted in later.
    if len(service.steps & other.steps) < _ALIKE * len(service.steps | other.steps) or (
        service.name[0] == other.name[0] and not (service.name[1] and other.name[1])
    ):
        return False
    if service.spellings <= other.spellings:
        return True
    # A weekend route is often a weekday one under another number, and those days are not pooled.
    kinds = [{not dated or is_weekday(day) for day in each.days} for each in (service, other)]
    return service.days.isdisjoint(other.days) and not kinds[0].isdisjoint(kinds[1])


def _in_words(name: tuple[str, str]) -> str:
    return "-".join(filter(None, name))
