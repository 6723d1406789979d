from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from transitjax.cli.common import Overwrite

if TYPE_CHECKING:
    import polars as pl

    from transitjax.scenario.schema.description import Scenario

_SHOWN, _LINES_SHOWN = 20, 60


def command(
    feed: Annotated[Path, typer.Argument(metavar="FEED", help="A GTFS zip or folder.")],
    date: Annotated[str, typer.Option(metavar="2019-05-14", help="The day of service.")],
    window: Annotated[str, typer.Option(metavar="07:00-09:00", help="Trips that first depart in it are measured.")],
    routes: Annotated[
        str | None, typer.Option(metavar="A,B", help="Route ids, short names, or all. Leave it out to list the routes.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write the scenario.")] = None,
    passengers_per_hour: Annotated[
        float | None, typer.Option(help="Journeys begun on each line. Without it, 40 for every trip.")
    ] = None,
    ridership: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Boardings by stop and route, or GTFS-ride, to use instead.")
    ] = None,
    transfer_share: Annotated[float, typer.Option(help="Share of a line's passengers who change, if they can.")] = 0.12,
    running_cv: Annotated[float, typer.Option(help="Sd over mean of every link's running time.")] = 0.23,
    dispatch_sd_s: Annotated[float, typer.Option(help="Sd of the error on each dispatch.")] = 30,
    capacity: Annotated[int, typer.Option(help="Passengers that a vehicle holds.")] = 80,
    walk_m: Annotated[float, typer.Option(help="Lines connect where their stops are this close.")] = 250,
    timed_share: Annotated[
        float | None, typer.Option(help="Share of passengers who aim at a trip. Without it, it follows the headway.")
    ] = None,
    min_layover_s: Annotated[float, typer.Option(help="The least time between a vehicle's trips.")] = 120,
    chain_trips: Annotated[
        bool, typer.Option("--chain-trips", help="Where the feed has no blocks, chain a route's trips at terminals.")
    ] = False,
    hold_everywhere: Annotated[
        bool, typer.Option("--hold-everywhere", help="Allow holds at every stop, not only terminals and timepoints.")
    ] = False,
    faster_kmh: Annotated[float, typer.Option(help="How much faster a bus may be told to drive.")] = 0,
    all_modes: Annotated[bool, typer.Option("--all-modes", help="Include rail, ferries and other modes.")] = False,
    encoding: Annotated[str | None, typer.Option(help="For files that are not Unicode, such as cp1250.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Make a scenario from a GTFS feed, or list the feed's routes by frequency."""
    from transitjax.errors import InputError
    from transitjax.files.output import check_target
    from transitjax.ingest.gtfs import import_gtfs
    from transitjax.ingest.gtfs.listing import list_routes
    from transitjax.scenario.storage.folder import save_scenario

    if routes is None:
        listed = list_routes(feed, date, window, all_modes=all_modes, encoding=encoding)
        _print_routes(listed)
        typer.echo("Nothing was written. To import some, add --routes with their ids, and --out DIR.", err=True)
        return
    if out is None:
        raise InputError("--out is missing; name the folder to write the scenario to")
    check_target(out, folder=True, overwrite=overwrite)
    scenario = import_gtfs(
        feed,
        date=date,
        window=window,
        routes=routes,
        passengers_per_hour=passengers_per_hour,
        transfer_share=transfer_share,
        running_cv=running_cv,
        dispatch_sd_s=dispatch_sd_s,
        capacity=capacity,
        walk_m=walk_m,
        timed_share=timed_share,
        min_layover_s=min_layover_s,
        chain_trips=chain_trips,
        hold_everywhere=hold_everywhere,
        faster_kmh=faster_kmh,
        all_modes=all_modes,
        encoding=encoding,
        ridership=ridership,
    )
    save_scenario(scenario, out, overwrite=overwrite)
    _print_scenario(scenario)
    print(f"Wrote {out}")


def _print_routes(routes: "pl.DataFrame") -> None:
    rows = [("route", "trips", "every (min)", "name")] + [
        (route, str(trips), f"{headway / 60:.1f}", " ".join(f"{short or ''} {long or ''}".split()))
        for route, short, long, trips, headway in routes.rows()
    ]
    width = max(len(row[0]) for row in rows)
    for route, trips, headway, name in rows:
        print(f"{route:{width}}  {trips:>5}  {headway:>11}  {name}")


def _print_scenario(scenario: "Scenario") -> None:
    from transitjax.ingest.gtfs.feed import counted

    counts = [sum(scenario.start <= trip.departure < scenario.end for trip in line.trips) for line in scenario.lines]
    running = [(line, trips) for line, trips in zip(scenario.lines, counts, strict=True) if trips]
    for line, trips in running[:_LINES_SHOWN]:
        km = sum(stop.distance_m or 0 for stop in line.stops) / 1000
        print(
            f"line {line.line}: {counted(trips, 'trip')}, {len(line.stops)} stops, {km:.1f} km, "
            f"every {line.headway_s / 60:.1f} min ({line.name})"
        )
    if running[_LINES_SHOWN:]:
        print(f"and {counted(len(running) - _LINES_SHOWN, 'more line')}, in lines.csv")
    around = len(counts) - len(running)
    print(
        f"{counted(sum(counts), 'trip')} on {counted(len(running), 'line')} in the window"
        + (f", and {counted(around, 'line')} just before or after it" if around else "")
    )
    stops = {(line.line, i): stop.name or stop.stop for line in scenario.lines for i, stop in enumerate(line.stops, 1)}
    places = [(flow.line, flow.destination, flow.to_line, flow.walk_s) for flow in scenario.demand if flow.to_line]
    transfers = list(dict.fromkeys(places))
    for source, stop, target, walk in transfers[:_SHOWN]:
        print(f"transfer {source} to {target} at {stops[source, stop]}" + (f", {walk:.0f} s on foot" if walk else ""))
    if transfers[_SHOWN:]:
        print(f"and {counted(len(transfers) - _SHOWN, 'more transfer')}, in demand.csv")
    for text in scenario.assumptions:
        print(f"Assumed: {text}")
