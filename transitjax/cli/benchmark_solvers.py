import sys
from pathlib import Path
from typing import Annotated

import typer

from transitjax.cli.common import Json, Overwrite, ScenarioArgument, print_json
from transitjax.errors import InputError

_ADD = "A Solver of your own, or a list of them from cheapest to most thorough. Repeat it."


def command(
    scenario: ScenarioArgument = "metronit",
    problems: Annotated[int, typer.Option(help="How many horizon problems to record.")] = 1024,
    add: Annotated[list[str] | None, typer.Option(metavar="MODULE:NAME", help=_ADD)] = None,
    peers: Annotated[bool, typer.Option(help="Also time jaxopt and SciPy.")] = True,
    standard: Annotated[bool, typer.Option(help="Also count evaluations on well-known problems.")] = False,
    profile: Annotated[
        Path | None, typer.Option(metavar="FILE.pdf|.png|.svg", help="Draw a performance profile on those.")
    ] = None,
    device: Annotated[
        str, typer.Option(metavar="auto|cpu|gpu", help="A GPU adds a table of its times by the size of the batch.")
    ] = "cpu",
    json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Time solvers on the problems that the optimiser meets in a day, at equal quality."""
    from transitjax.execution.runtime import configure
    from transitjax.files.output import check_target, new_file
    from transitjax.study.solver_race.run import benchmark_solvers, named_solvers

    if profile is not None:
        if profile.suffix.lower() not in (".pdf", ".png", ".svg"):
            raise InputError(f"--profile is {profile}; give a name that ends in .pdf, .png or .svg")
        check_target(profile, folder=False, overwrite=overwrite)
    configure(cores=1)
    if add:
        sys.path.append("")
    solvers, standard = named_solvers(add or ()), standard or profile is not None
    race = benchmark_solvers(scenario, solvers, problems=problems, peers=peers, standard=standard, device=device)  # type: ignore[arg-type]
    if json:
        print_json({title: table.fill_nan(None).to_dicts() for title, table in race.tables().items()})
    else:
        print(race)
    if profile is not None:
        from transitjax.report.figures import plot

        with new_file(profile, overwrite=overwrite) as draft:
            plot(race, "profile").savefig(draft, format=profile.suffix[1:].lower(), dpi=150)
