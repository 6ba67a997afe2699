"""How a command ends: its exit codes, signals, and errors as messages or JSON."""

import contextlib
from collections.abc import Callable, Iterator
from functools import wraps
from pathlib import Path
from typing import Any, NoReturn

import typer
from typer.core import TyperGroup

from pcsg_jax.cli.output import note, print_json
from pcsg_jax.common.errors import InputError

DISAGREES = 1
BAD_INPUT = 2
UNFINISHED = 75  # EX_TEMPFAIL of sysexits.h: the same command goes on from here
INTERRUPTED = 130
TERMINATED = 143


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds a command just as Ctrl-C does."""


def terminate(*_: object) -> NoReturn:
    raise Terminated


@contextlib.contextmanager
def resumable(folder: Path) -> Iterator[None]:
    """For work that is kept in this folder as it goes."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(f"Finished work is safe in {folder}; the same command resumes it.")
        raise


class Commands(TyperGroup):
    """Even a wrong flag gets its one JSON object."""

    def make_context(self, info_name: Any, args: list[str], *rest: Any, **extra: Any) -> Any:
        self._words = list(args)
        return self._reporting(super().make_context, info_name, args, *rest, **extra)

    def invoke(self, ctx: Any) -> Any:
        return self._reporting(super().invoke, ctx)

    def _reporting(self, step: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        try:
            return step(*arguments, **keywords)
        except Exception as error:
            # By its method, since typer's releases take the class from different packages.
            if hasattr(error, "format_message") and "--json" in self._words:
                print_json({"error": error.format_message()})
            raise


def without_tracebacks(command: Callable[..., None]) -> Callable[..., None]:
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
            _end_early(interrupt, arguments["json"])

    return run


def _end_early(interrupt: KeyboardInterrupt, json: bool) -> NoReturn:
    """A command that can be resumed has added a note on how."""
    advice, by_signal = getattr(interrupt, "__notes__", []), isinstance(interrupt, Terminated)
    message = " ".join(["Terminated." if by_signal else "Interrupted.", *advice])
    note(message)
    if json:
        print_json({"finished": False} if advice else {"error": message})
    code = UNFINISHED if advice else TERMINATED
    raise typer.Exit(code if by_signal else INTERRUPTED) from None
