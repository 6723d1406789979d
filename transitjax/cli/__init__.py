"""The command line: one thin module per command. Each imports the library only when it runs."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from transitjax.cli import (
    advise,
    appraise,
    benchmark_solvers,
    calibrate,
    check,
    compare,
    diagnose,
    example,
    import_gtfs,
    live_demo,
    rerun,
    respond,
    retime,
    sensitivities,
    serve,
    sweep,
    tune,
    where_to_hold,
)
from transitjax.errors import InputError

# By purpose, each command and an example of its arguments.
_COMMANDS = {
    "Describe a network": {
        example: "town mine",
        import_gtfs: "feed.zip --date 2026-03-03 --window 07:00-09:00 --routes all --out mine",
        calibrate: "stop_visits.csv --window 07:00-09:00 --out mine",
        check: "mine",
    },
    "Find the cause and the remedy": {
        diagnose: "stop_visits.csv --window 07:00-09:00 --out causes",
        appraise: "town --out remedies",
        compare: "town -c timetable -c mpc-terminal --report town.html",
    },
    "Apply a remedy": {
        retime: "town --whole-minutes --layover-s 180 --out retimed",
        where_to_hold: "town --per-line 3 --out three",
        respond: "mine --standby N_0:1 --report response.html",
    },
    "Give live advice": {
        live_demo: "town --incident breakdown",
        advise: "mine 0800.pb 0801.pb",
        serve: "mine --feed https://agency.example/positions.pb",
    },
    "Study controllers and solvers": {
        tune: "crowded -c even-headway --out tuned.toml",
        sweep: "study.toml --out results",
        sensitivities: "crowded -c linear",
        benchmark_solvers: "crowded --no-peers",
        rerun: "results",
    },
}
_INTERRUPTED = 130


def _name_of(module: ModuleType) -> str:
    return module.__name__.rpartition(".")[2].replace("_", "-")


class _ByPurpose(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for purpose, modules in _COMMANDS.items():
            with formatter.section(purpose):
                names = map(_name_of, modules)
                formatter.write_dl([(name.ljust(width), self.commands[name].get_short_help_str(200)) for name in names])


app = typer.Typer(
    cls=_ByPurpose,
    help="Find why buses are unreliable, compare the remedies, and apply one as a timetable or as live advice.",
    epilog="For a command's options and an example, add --help to it.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _module, _arguments in (each for modules in _COMMANDS.values() for each in modules.items()):
    # The mark keeps the example on one line.
    _example = f"\b\nExample:\n  transitjax {_name_of(_module)} {_arguments}"
    app.command(_name_of(_module), epilog=_example)(_module.command)


def _print_version(wanted: bool) -> None:
    if wanted:
        import transitjax

        print(f"transitjax {transitjax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main(arguments: Sequence[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if arguments is None:
        # Imports and large scenarios make millions of objects and little garbage.
        gc.set_threshold(1_000_000)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            app(arguments, prog_name="transitjax")
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2)
        except SystemExit as ended:
            if arguments is None:
                gc.freeze()  # The last collection would take a sixth of a short command.
            if arguments is None and ended.code == _INTERRUPTED:
                # An orderly exit would wait for the threads that are still inside a compiled program.
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(_INTERRUPTED)
            raise
