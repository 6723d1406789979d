from pathlib import Path
from typing import Annotated, Any

import typer

from transitjax.cli.common import (
    DeviceOption,
    Json,
    Overwrite,
    ScenarioArgument,
    Seed,
    Spec,
    print_result,
    progress_bars,
    start_jax,
)


def _rule(text: str, *flag: str, metavar: str | None = None) -> Any:
    # Inside Annotated, Typer takes the first argument as a name of the flag.
    return typer.Option(*flag, help=text, metavar=metavar, rich_help_panel="A scheduler's rules")


def command(
    scenario: ScenarioArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the scenario, its sheets and report.html.")],
    controller: Spec = "timetable",
    seed: Seed = 0,
    gtfs: Annotated[Path | None, typer.Option(metavar="FEED", help="Also write this feed with the new times.")] = None,
    on_time: Annotated[float | None, _rule("The least share on time at timepoints, in per cent.")] = None,
    layover_s: Annotated[float | None, _rule("The least published layover.")] = None,
    layover_pct: Annotated[float | None, _rule("The same, in per cent of the trip before it.")] = None,
    more_buses: Annotated[bool, _rule("Rebuild the blocks, on as few buses as will do.", "--more-buses")] = False,
    whole_minutes: Annotated[bool, _rule("Times land on whole minutes.", "--whole-minutes")] = False,
    keep_gaps: Annotated[bool, _rule("All of a line's starts move together.", "--keep-gaps")] = False,
    keep_round_minutes: Annotated[bool, _rule("Starts move by fives of minutes.", "--keep-round-minutes")] = False,
    lock_ends: Annotated[bool, _rule("Each line's first and last starts stay.", "--lock-ends")] = False,
    max_move_s: Annotated[float | None, _rule("For any time. By default half a headway, for starts only.")] = None,
    fix: Annotated[list[str] | None, _rule("Lines or routes whose times stay.", metavar="A,B")] = None,
    steps: int = 40,
    replications: Annotated[int, typer.Option("--replications", "-n", help="Fresh days for each step.")] = 16,
    check_replications: Annotated[int, typer.Option(help="Days for the final before and after.")] = 128,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write the page here instead.")] = None,
    json: Json = False,
    device: DeviceOption = "auto",
    overwrite: Overwrite = False,
) -> None:
    """Write a timetable that meets a scheduler's rules and is best for passengers."""
    from transitjax.files.output import check_target
    from transitjax.report.page import write_report
    from transitjax.retiming.run import retime
    from transitjax.scenario.storage.folder import load_scenario

    check_target(out, folder=True, overwrite=overwrite)
    report = report or out / "report.html"
    check_target(report, folder=False, overwrite=overwrite)
    loaded = load_scenario(scenario)
    # An id may hold a comma itself.
    ids = {each for line in loaded.lines for each in (line.line, line.route_id)}
    fixed = [name for given in fix or () for name in ([given] if given in ids else map(str.strip, given.split(",")))]
    start_jax(device)
    with progress_bars(0) as progress:
        result = retime(
            loaded,
            controller,
            seed=seed,
            max_move_s=max_move_s,
            fixed=fixed,
            whole_minutes=whole_minutes,
            on_time=on_time,
            layover_s=layover_s,
            layover_pct=layover_pct,
            more_buses=more_buses,
            keep_gaps=keep_gaps,
            keep_round_minutes=keep_round_minutes,
            lock_ends=lock_ends,
            gtfs=gtfs,
            steps=steps,
            replications=replications,
            check_replications=check_replications,
            progress=progress,
            device=device,  # type: ignore[arg-type]
        )
    result.save(out, overwrite=overwrite)
    print_result(result, as_json=json)
    write_report(result, report, overwrite=overwrite)
    typer.echo(f"Open {report} in a browser.", err=True)
