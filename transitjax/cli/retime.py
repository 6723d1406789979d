from pathlib import Path
from typing import Annotated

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


def command(
    scenario: ScenarioArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the scenario, changes.csv and report.html.")],
    controller: Spec = "timetable",
    seed: Seed = 0,
    max_move_s: Annotated[float | None, typer.Option(help="For any time. By default half its line's headway.")] = None,
    fix: Annotated[list[str] | None, typer.Option(metavar="A,B", help="Lines or routes that stay as they are.")] = None,
    whole_minutes: Annotated[bool, typer.Option("--whole-minutes", help="Move times by whole minutes.")] = False,
    steps: int = 40,
    replications: Annotated[int, typer.Option("--replications", "-n", help="Fresh days for each step.")] = 16,
    check_replications: Annotated[int, typer.Option(help="Days for the final before and after.")] = 128,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write the page here instead.")] = None,
    json: Json = False,
    device: DeviceOption = "auto",
    overwrite: Overwrite = False,
) -> None:
    """Move the published times to save passengers' time, with the same trips and vehicles."""
    from transitjax.files.output import check_target
    from transitjax.report.page import write_report
    from transitjax.scenario.storage.folder import load_scenario
    from transitjax.study.retime.run import retime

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
