"""A feed's routes, and the ones that a user means."""

import difflib
import unicodedata
from collections.abc import Sequence

import polars as pl

from transitjax.errors import InputError
from transitjax.ingest.gtfs.feed import Feed, counted, note, some

# Bus and trolleybus, then the extended types for coach, bus and trolleybus.
_BUS_TYPES = [3, 11, *range(200, 300), *range(700, 900)]


def read_routes(feed: Feed) -> pl.DataFrame:
    """`route_id`, `agency_id`, `short_name`, `long_name` and `bus`. A route with no type is taken for a bus."""
    table = feed.table("routes", "route_id", "agency_id route_short_name route_long_name route_type")
    table.require("route_id")
    if table.frame.is_empty():
        raise InputError(f"{table.name}: there are no routes; fetch the whole feed")
    return table.frame.select(
        table.ids("route_id"),
        "agency_id",
        short_name="route_short_name",
        long_name="route_long_name",
        bus=table.integers("route_type").is_in(_BUS_TYPES).fill_null(True),
    ).unique("route_id", keep="first", maintain_order=True)


def of_modes(routes: pl.DataFrame, all_modes: bool) -> pl.DataFrame:
    if all_modes or not (others := routes.filter(~pl.col("bus")).height):
        return routes
    if others == routes.height:
        raise InputError(f"none of the feed's {others:,} routes is a bus route; pass --all-modes to include them")
    note(f"left out {counted(others, 'route')} of other modes; pass --all-modes to include them")
    return routes.filter("bus")


def choose_routes(routes: pl.DataFrame, wanted: str | Sequence[str], all_modes: bool) -> pl.DataFrame:
    """The routes with these ids, or else with these short names. Column `asked` says which name chose each."""
    # A comma separates names, unless the whole is a route's id.
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in routes["route_id"].to_list() else wanted.split(",")
    names = [unicodedata.normalize("NFC", str(name)).strip().encode(errors="replace").decode() for name in wanted or ()]
    names = list(filter(None, names))
    if not names:
        raise InputError("no route is named; name one or more, like --routes A,B, or leave --routes out to list them")
    if [name.lower() for name in names] == ["all"] and routes.filter(route_id=names[0]).is_empty():
        return of_modes(routes, all_modes).with_columns(asked=pl.lit("any route"))
    chosen = []
    for name in names:
        by_id = routes.filter(route_id=name)
        namesakes = routes.filter(pl.col("short_name").str.to_lowercase() == name.lower(), pl.col("route_id") != name)
        by_name = namesakes.filter(pl.col("bus") | all_modes)
        if by_id.height and by_name.height:
            note(f"{name!r} is read as a route id; routes {some(by_name['route_id'])} have it as their short name")
        if not by_id.height:
            _check_name(name, by_name, namesakes, routes)
        chosen.append((by_id if by_id.height else by_name).with_columns(asked=pl.lit(f"route {name!r}")))
    return pl.concat(chosen).unique("route_id", keep="first", maintain_order=True)


def _check_name(name: str, found: pl.DataFrame, namesakes: pl.DataFrame, routes: pl.DataFrame) -> None:
    if found["agency_id"].n_unique() > 1:
        raise InputError(f"several agencies have a route {name!r}; use ids from {some(found['route_id'], 12)}")
    if found.height:
        return
    if namesakes.height:
        raise InputError(f"route {name!r} is not a bus route; pass --all-modes to import it anyway")
    known = pl.concat([routes["route_id"], routes["short_name"]]).drop_nulls().unique(maintain_order=True)
    close = difflib.get_close_matches(name[:100], known.to_list())
    hint = f"did you mean {some(close)}? Leave" if close else "leave"
    raise InputError(f"the feed has no route with the id or short name {name!r:.60}; {hint} --routes out to list them")
