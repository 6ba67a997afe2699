"""The `pcsg` command."""

import atexit
import gc
import io
import os
import signal
import sys
import threading
from typing import Annotated

import typer

import pcsg_jax
from pcsg_jax.cli.audit import audit
from pcsg_jax.cli.check import check
from pcsg_jax.cli.endings import (
    INTERRUPTED,
    TERMINATED,
    UNFINISHED,
    Commands,
    terminate,
    without_tracebacks,
)
from pcsg_jax.cli.example import example
from pcsg_jax.cli.learn import learn
from pcsg_jax.cli.next import next_episodes
from pcsg_jax.cli.plan import plan
from pcsg_jax.cli.rare import rare
from pcsg_jax.cli.replay import replay
from pcsg_jax.cli.report import report
from pcsg_jax.cli.solve import solve
from pcsg_jax.cli.study import study
from pcsg_jax.common.garbage import collecting_rarely

app = typer.Typer(
    cls=Commands, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)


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


_FOR_SPECS = example, study, plan, rare
for _command in (*_FOR_SPECS, learn, next_episodes, solve, check, replay, audit, report):
    app.command("next" if _command is next_episodes else None)(without_tracebacks(_command))


def _has_stragglers() -> bool:
    """Whether a solver, or the trial of a dry run, has overrun its time limit."""
    others = [each for each in threading.enumerate() if each is not threading.current_thread()]
    for thread in others:
        thread.join(0.05)
    return any(thread.is_alive() for thread in others)


def _end_host_processes() -> None:
    if processes := sys.modules.get("pcsg_jax.common.processes"):
        processes.end_all()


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
    signal.signal(signal.SIGTERM, terminate)
    try:
        app()
    except SystemExit as end:
        is_early = end.code in (INTERRUPTED, TERMINATED, UNFINISHED)
        has_limit = sys.argv[1:2] == ["solve"] or "--dry-run" in sys.argv
        if not is_early and not (has_limit and _has_stragglers()):
            raise
        # Python would wait for threads that are deep in compiled code.
        sys.stdout.flush()
        _end_host_processes()
        os._exit(int(end.code or 0))
