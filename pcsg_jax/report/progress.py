"""A progress bar on standard error."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator

_SECONDS_BETWEEN_LINES = 15
_QUIET_SECONDS = 0.7


@contextlib.contextmanager
def progress_bar(
    title: str, enabled: bool, heading: str = ""
) -> Iterator[Callable[[int, int], None]]:
    """Yields a function of (done, total). Into a file it writes a line now and then instead.

    While anything is being compiled, it says so in place of the title.
    """
    if not enabled:
        yield lambda done, total: None
        return
    from rich import progress
    from rich.console import Console

    from pcsg_jax.device.programs import watching

    console = Console(stderr=True)
    if heading:
        console.print(heading, markup=False, highlight=False)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        "elapsed,",
        progress.TimeRemainingColumn(),
        "left",
    )
    live = console.is_terminal or console.is_jupyter
    bar = progress.Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task, printed, announced = bar.add_task(title, total=None), time.monotonic(), set[str]()

    def advance(done: int, total: int) -> None:
        nonlocal printed
        bar.update(task, completed=done, total=total)
        if not live and time.monotonic() - printed > _SECONDS_BETWEEN_LINES:
            console.print(bar.get_renderable())
            printed = time.monotonic()

    def show_compiling(labels: list[str]) -> None:
        names = dict.fromkeys(labels)
        bar.update(task, description=f"Compiling {', '.join(names)}" if names else title)
        for name in () if live else names.keys() - announced:
            announced.add(name)
            console.print(f"Compiling {name}.", markup=False, highlight=False)

    with bar if live else contextlib.nullcontext(), watching(show_compiling):
        yield advance


@contextlib.contextmanager
def stages(enabled: bool) -> Iterator[Callable[[str], None]]:
    """Yields a function that names the stage now running. A quick job shows nothing."""
    from pcsg_jax.device.programs import watching

    stage, compiling = "", list[str]()

    def begin(name: str) -> None:
        nonlocal stage
        stage = name

    def note_compiling(labels: list[str]) -> None:
        compiling[:] = dict.fromkeys(labels)

    def text() -> str:
        return stage + f" (compiling {', '.join(compiling)})" * bool(compiling)

    with status_line(text) if enabled else contextlib.nullcontext(), watching(note_compiling):
        yield begin


@contextlib.contextmanager
def status_line(text: Callable[[], str], in_files: bool = True) -> Iterator[None]:
    """Once a job has run a while, keep this text on show; into a file, write each new one."""
    has_ended = threading.Event()

    def texts() -> Iterator[str]:
        while not has_ended.wait(0.1):
            yield text()

    def show() -> None:
        if has_ended.wait(_QUIET_SECONDS):
            return
        from rich.console import Console
        from rich.text import Text

        console, written = Console(stderr=True), {""}
        if console.is_terminal or console.is_jupyter:
            with console.status("") as status:
                for line in texts():
                    status.update(Text(line))
        for line in texts() if in_files else ():
            if line not in written:
                written.add(line)
                print(f"{line}.", file=sys.stderr, flush=True)

    # The copied context tells a notebook which cell the output belongs to.
    thread = threading.Thread(target=contextvars.copy_context().run, args=(show,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()
