"""The command line: one thin module per command. Each imports the library only when it runs."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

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

app = typer.Typer(
    help="Real-time bus control: compare, tune and run holding and speed strategies.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_INTERRUPTED = 130
_STUDIES = (compare, rerun, check, example, tune, retime, where_to_hold, sensitivities, sweep, benchmark_solvers)
for _module in (*_STUDIES, import_gtfs, calibrate, diagnose, appraise, respond, advise, serve, live_demo):
    app.command(_module.__name__.rpartition(".")[2].replace("_", "-"))(_module.command)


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
