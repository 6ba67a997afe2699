"""Progress on standard error: one changing line in a terminal or a notebook, or lines in a file."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator
from datetime import timedelta

from pcsg_jax.common.markup import printable

_QUIET_SECONDS = 0.7
_SECONDS_BETWEEN_LINES = 15
_BAR_WIDTH = 24


@contextlib.contextmanager
def progress_bar(
    title: str, enabled: bool, heading: str = ""
) -> Iterator[Callable[[int, int], None]]:
    """Yields a function of (done, total). While anything is being compiled, it says what."""
    if not enabled:
        yield lambda done, total: None
        return
    is_live, share, first_share, announced = _is_live(), 0.0, 0.0, set[str]()
    began = printed = first_result_at = time.monotonic()

    def text(compiling: list[str]) -> str:
        now, filled = time.monotonic(), round(share * _BAR_WIDTH)
        timed_share, seconds = share - first_share, now - first_result_at
        has_pace = timed_share > 0.02 and seconds > 1
        left = f", about {_clock(seconds * (1 - share) / timed_share)} left" if has_pace else ""
        doing = f"Compiling {', '.join(compiling)}" if compiling else title
        return (
            f"{doing} {'━' * filled:·<{_BAR_WIDTH}} {share:.0%}, {_clock(now - began)} gone{left}"
        )

    def advance(done: int, total: int) -> None:
        nonlocal share, first_share, printed, first_result_at
        share = done / max(total, 1)
        if not first_share:  # the wait for the first result is no guide
            first_share, first_result_at = share, time.monotonic()
        if not is_live and time.monotonic() - printed > _SECONDS_BETWEEN_LINES:
            _write(text([]))
            printed = time.monotonic()

    def announce(labels: list[str]) -> None:
        for label in () if is_live else set(labels) - announced:
            announced.add(label)
            _write(f"Compiling {label}.")

    if heading:
        _write(heading)
    with _compilations(announce) as compiling, status_line(lambda: text(compiling), in_files=False):
        yield advance


@contextlib.contextmanager
def stages(enabled: bool) -> Iterator[Callable[[str], None]]:
    """Yields a function that names the stage now running."""
    names = [""]

    def text() -> str:
        return names[-1] + f" (compiling {', '.join(compiling)})" * bool(compiling)

    with _compilations() as compiling, status_line(text) if enabled else contextlib.nullcontext():
        yield names.append


@contextlib.contextmanager
def _compilations(notify: Callable[[list[str]], None] = lambda labels: None) -> Iterator[list[str]]:
    """Yields a list that always names what is being compiled."""
    from pcsg_jax.device.programs import watching

    compiling: list[str] = []

    def note(labels: list[str]) -> None:
        compiling[:] = dict.fromkeys(labels)
        notify(labels)

    with watching(note):
        yield compiling


@contextlib.contextmanager
def status_line(text: Callable[[], str], in_files: bool = True) -> Iterator[None]:
    """Once a job has run a while, keep this text on show; into a file, write each new one."""
    has_ended = threading.Event()

    def texts() -> Iterator[str]:
        while not has_ended.wait(0.2):
            yield text()

    def show() -> None:
        if has_ended.wait(_QUIET_SECONDS):
            return
        if _is_live():
            (_show_in_notebook if _is_notebook() else _show_in_terminal)(texts())
        written = {""}
        for line in texts() if in_files else ():
            if line not in written:
                written.add(line)
                _write(f"{line}.")

    # The copied context tells a notebook which cell the output belongs to.
    thread = threading.Thread(target=contextvars.copy_context().run, args=(show,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()


def _show_in_terminal(texts: Iterator[str]) -> None:
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("") as status:
        for line in texts:
            status.update(Text(printable(line)))


def _show_in_notebook(texts: Iterator[str]) -> None:
    """As a plain display that is updated, which needs no widgets."""
    handle = sys.modules["IPython.display"].display({"text/plain": ""}, raw=True, display_id=True)
    for line in texts:
        handle.update({"text/plain": line}, raw=True)
    handle.update({"text/plain": ""}, raw=True)


def _is_notebook() -> bool:
    return "IPython.display" in sys.modules and hasattr(
        sys.modules["IPython"].get_ipython(), "kernel"
    )


def _is_live() -> bool:
    return _is_notebook() or sys.stderr.isatty()


def _write(line: str) -> None:
    # A notebook paints standard error as an alarm.
    (sys.stdout if _is_notebook() else sys.stderr).write(f"{printable(line)}\n")


def _clock(seconds: float) -> timedelta:
    return timedelta(seconds=round(seconds))
