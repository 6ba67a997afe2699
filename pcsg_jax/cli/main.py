"""The `pcsg` command."""

import atexit
import gc
import io
import os
import sys
import threading
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

import pcsg_jax
from pcsg_jax.cli.check import check
from pcsg_jax.cli.example import example
from pcsg_jax.cli.learn import learn
from pcsg_jax.cli.next import next_episodes
from pcsg_jax.cli.output import note, print_json
from pcsg_jax.cli.plan import plan
from pcsg_jax.cli.rare import rare
from pcsg_jax.cli.replay import replay
from pcsg_jax.cli.report import report
from pcsg_jax.cli.solve import solve
from pcsg_jax.cli.study import study
from pcsg_jax.errors import InputError
from pcsg_jax.garbage import collecting_rarely

BAD_INPUT = 2
INTERRUPTED = 130

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(pcsg_jax.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Learn which groups of agents create value, and form the best teams from them."""


def _without_tracebacks(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def run(**arguments: Any) -> None:
        try:
            command(**arguments)
        except InputError as error:
            note(f"Error: {error}")
            if arguments["json"]:
                print_json({"error": str(error)})
            raise typer.Exit(BAD_INPUT) from None
        except KeyboardInterrupt as interrupt:
            note(" ".join(["Interrupted.", *getattr(interrupt, "__notes__", [])]))
            raise typer.Exit(INTERRUPTED) from None

    return run


for _command in (example, study, plan, rare, learn, next_episodes, solve, check, replay, report):
    app.command("next" if _command is next_episodes else None)(_without_tracebacks(_command))


def _has_stragglers() -> bool:
    """Whether a solver has overrun its time limit."""
    others = [each for each in threading.enumerate() if each is not threading.current_thread()]
    for thread in others:
        thread.join(0.05)
    return any(thread.is_alive() for thread in others)


@collecting_rarely()
def main() -> None:
    atexit.register(gc.freeze)  # spares the last collection
    # For those who have set JAX's own cache: by default it would keep only slow compilations.
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    for stream in (sys.stdout, sys.stderr):  # on Windows, a pipe has a narrow code page
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(
                encoding=None if stream.isatty() else "utf-8", errors="backslashreplace"
            )
    try:
        app()
    except SystemExit as end:
        if end.code != INTERRUPTED and not (sys.argv[1:2] == ["solve"] and _has_stragglers()):
            raise
        # Python would wait for threads that are deep in compiled code.
        sys.stdout.flush()
        os._exit(int(end.code or 0))
