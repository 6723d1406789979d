import sys
from typing import Annotated

import typer

from transitjax.cli.common import Json, ScenarioArgument, print_json

_ADD = "A Solver of your own, or a list of them from cheapest to most thorough. Repeat it."


def command(
    scenario: ScenarioArgument = "metronit",
    problems: Annotated[int, typer.Option(help="How many horizon problems to record.")] = 1024,
    add: Annotated[list[str] | None, typer.Option(metavar="MODULE:NAME", help=_ADD)] = None,
    peers: Annotated[bool, typer.Option(help="Also time jaxopt and SciPy.")] = True,
    json: Json = False,
) -> None:
    """Time solvers on the problems that the optimiser meets in a day, at equal quality."""
    from transitjax.execution.runtime import configure
    from transitjax.report.markdown import print_table
    from transitjax.study.solver_race.run import measure

    configure(cores=1)
    if add:
        sys.path.append("")
    tables = measure(scenario, problems, add or (), peers)
    if json:
        print_json({title: table.fill_nan(None).to_dicts() for title, table in tables.items()})
        return
    for title, table in tables.items():
        print_table(title, table)
