"""An account of every column given: what it was taken for, or that it was not used."""

from collections.abc import Mapping, Sequence

from transitjax.files.names import key, nearest_name
from transitjax.ingest.records.read.account import Account, some, warn
from transitjax.ingest.records.read.columns import ALIASES, COUNTS, door_of
from transitjax.ingest.records.read.sources import Found

# A result changes much if one of these is overlooked. Each group is one thing, which any of its columns would give.
_WANTED = {
    "visits": (
        *[(name,) for name in ("route_id", "direction_id", "stop_id", "block_id", "distance", "departure_load")],
        *[(name,) for name in ("actual_arrival_time", "actual_departure_time", "stop_lat", "stop_lon", *COUNTS)],
        ("vehicle_id",),
        ("trip_id_performed",),
        ("service_date", "day"),
        ("schedule_departure_time", "schedule_arrival_time"),
    ),
    "stops": (("stop_lat",), ("stop_lon",)),
}
# Too many other things end in these words.
_TOO_COMMON = {"time", "on", "off", "date", "timestamp", "datetime", "stop", "trip", "long", "arr", "dep"}


def account_for_columns(tables: Sequence[Found], chosen: Mapping[str, str], account: Account) -> None:
    """Say which headers were taken for what, so that a wrong guess shows, and warn of any that seem overlooked."""
    for found in {(table.kind, *table.headers): table for table in reversed(tables)}.values():
        guessed = [f"{ours}={theirs}" for ours, theirs in found.columns.items() if ours != theirs]
        unused = [header for header in found.headers if key(header) and header not in found.columns.values()]
        if guessed:
            account.note(f"columns of {found.kind}: {', '.join(guessed)}")
        if unused:
            account.note(f"unused columns of {found.kind}: {some(unused, 60)}")
        lacking = [
            group[0]
            for group in _WANTED.get(found.kind or "", ())
            if found.columns.keys().isdisjoint(group) and chosen.keys().isdisjoint(group)
        ]
        for header in unused:
            if ours := _meant_for(header, lacking):
                warn(f"{found.source}: column {header!r} is not used; if it is {ours}, add --column {ours}={header!r}")
            elif (door := door_of(header)) and door_of(found.columns.get(f"{door.counts}_1", "")) and not chosen:
                warn(f"{found.source}: column {header!r} is not used, but seems to count a door; add it to another")


def _meant_for(header: str, lacking: Sequence[str]) -> str | None:
    names = {name: ours for ours in lacking for name in ALIASES[ours] if name not in _TOO_COMMON}
    nearest = None if key(header) in _TOO_COMMON else nearest_name(header, names, by_words=True)
    return None if nearest is None else names[nearest]
