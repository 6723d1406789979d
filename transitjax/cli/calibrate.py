from pathlib import Path
from typing import Annotated

import typer

from transitjax.cli.common import EarlyS, LateS, Overwrite, on_time, start_jax
from transitjax.errors import InputError

_RANGE = "FROM..TO"
_VALIDATION_FILES = ("validation.csv", "validation-stops.csv", "validation.png")


def command(
    records: Annotated[
        list[Path],
        typer.Argument(metavar="RECORDS...", help="Files or folders of stop visits, and any tables of trips or stops."),
    ],
    window: Annotated[str, typer.Option(metavar="07:00-09:00", help="Use the trips that start in these hours.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the scenario and its validation.")],
    dates: Annotated[str | None, typer.Option(metavar=_RANGE, help="Calibrate on these dates only.")] = None,
    check_dates: Annotated[
        str | None, typer.Option(metavar=_RANGE, help="Hold these dates out, and validate against them.")
    ] = None,
    days: Annotated[str | None, typer.Option(metavar="mon-fri", help="Days of the week to pool, or all.")] = None,
    routes: Annotated[str | None, typer.Option(metavar="A,B", help="Use these routes only.")] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="OURS=THEIRS", help="Name a column, as in stop_id=HALT. Repeat it for more."),
    ] = None,
    scenario: Annotated[str | None, typer.Option(metavar="DIR", help="Refine this scenario's lines.")] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="For times in UTC: the local zone, such as Europe/Zurich.")
    ] = None,
    day_first: Annotated[
        bool | None, typer.Option("--day-first/--month-first", help="How to read a date such as 01/02/2024.")
    ] = None,
    validation: Annotated[bool, typer.Option(help="Simulate the result and set it beside the records.")] = True,
    early_s: EarlyS = None,
    late_s: LateS = None,
    overwrite: Overwrite = False,
) -> None:
    """Estimate a scenario from recorded stop times and passenger counts."""
    from transitjax.files.output import check_target, new_folder
    from transitjax.ingest.calibrate import calibrate_without
    from transitjax.scenario.storage.folder import optional_files, write_scenario_files

    check_target(out, folder=True, overwrite=overwrite)
    for path in records:
        if out.resolve() in (path.resolve(), path.resolve().parent):
            raise InputError(f"--out {out} holds the records, which the scenario could replace; choose another folder")
    columns = _columns(column or [])
    result = calibrate_without(
        check_dates,
        on_time(early_s, late_s),
        records,
        window,
        dates,
        days,
        routes,
        columns,
        scenario,
        timezone,
        day_first,
    )
    report, made = str(result), result.scenario
    with new_folder(out, overwrite=overwrite) as draft:
        if validation:
            from transitjax.report.validation import validate, write_validation

            start_jax()
            typer.echo("Simulating the scenario to validate it", err=True)
            checked = validate(result, check_dates)
            write_validation(checked, draft)
            report, made = f"{report}\n\n{checked}", checked.scenario
        write_scenario_files(made, draft)
        (draft / "calibration.txt").write_text(f"{report}\n", encoding="utf-8")
        # What an earlier scenario in the folder may have left, and this one may lack.
        stale = [name for name in (*optional_files(out), *_VALIDATION_FILES) if not (draft / name).exists()]
    for name in stale:
        (out / name).unlink(missing_ok=True)
    print(f"{report}\n\nWrote {out}")


def _columns(pairs: list[str]) -> dict[str, str]:
    columns: dict[str, str] = {}
    for pair in pairs:
        ours, equals, theirs = pair.partition("=")
        if not equals or ours in columns:
            raise InputError(f"--column {pair}: name each column once, like --column stop_id=HALT")
        columns[ours] = theirs
    return columns
