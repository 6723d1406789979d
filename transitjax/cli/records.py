"""Arguments that the commands which read records share."""

from pathlib import Path
from typing import Annotated

import typer

from transitjax.errors import InputError

RANGE = "FROM..TO"
RecordsArgument = Annotated[
    list[Path],
    typer.Argument(
        metavar="RECORDS...", help="Files or folders of stop visits or vehicle positions, and any of trips or stops."
    ),
]
Days = Annotated[str | None, typer.Option(metavar="mon-fri", help="Days of the week to pool, or all.")]
KeepOddDays = Annotated[bool, typer.Option("--keep-odd-days", help="Pool days with another service, such as holidays.")]
Routes = Annotated[str | None, typer.Option(metavar="A,B", help="Use these routes only.")]
Columns = Annotated[
    list[str] | None, typer.Option(metavar="OURS=THEIRS", help="Name a column, as in stop_id=HALT. Repeat it for more.")
]
FeedOption = Annotated[
    Path | None, typer.Option(metavar="GTFS", help="For vehicle positions: the feed of their dates.")
]
Timepoints = Annotated[str | None, typer.Option(metavar="A,B", help="The ids of the stops that are timepoints.")]
Timezone = Annotated[
    str | None, typer.Option(metavar="ZONE", help="For times in UTC: the local zone, such as Europe/Zurich.")
]
DayFirst = Annotated[
    bool | None, typer.Option("--day-first/--month-first", help="How to read a date such as 01/02/2024.")
]


def check_out(out: Path, records: list[Path], *, overwrite: bool) -> None:
    """Refuse, before the long work, a folder that cannot be written or that holds the records."""
    from transitjax.files.output import check_target

    check_target(out, folder=True, overwrite=overwrite)
    for path in records:
        if out.resolve() in (path.resolve(), path.resolve().parent):
            raise InputError(f"--out {out} holds the records, which the results could replace; choose another folder")


def named_columns(pairs: list[str] | None) -> dict[str, str]:
    columns: dict[str, str] = {}
    for pair in pairs or ():
        ours, equals, theirs = pair.partition("=")
        if not equals or ours in columns:
            raise InputError(f"--column {pair}: name each column once, like --column stop_id=HALT")
        columns[ours] = theirs
    return columns
