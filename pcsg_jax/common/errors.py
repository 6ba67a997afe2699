"""The exceptions that the package raises on the host, and help with wording them."""

from collections.abc import Iterable
from difflib import get_close_matches

_LONGEST_ECHO = 80


class InputError(ValueError):
    """The input cannot be used. The message names the cause and, where there is one, the cure."""


class NoPartitionError(InputError):
    """No set of the given coalitions covers every agent exactly once."""


class TimeLimitError(InputError):
    """The time limit passed before any partition was found."""


class StoreError(InputError):
    """A result folder or file cannot be read or written."""


def one_line(text: object) -> str:
    """Users' text for a message: a cell may hold a whole file.

    >>> one_line("first\\nsecond")
    'first…'
    """
    whole = str(text)
    first = next(iter(whole.splitlines()), "")[:_LONGEST_ECHO]
    return first if first == whole else f"{first}…"


def quoted(text: object) -> str:
    return repr(one_line(text))


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short.

    >>> listing("abcd", most=2)
    'a, b and 2 more'
    """
    names = list(items)
    shown = ", ".join(one_line(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence with the choice nearest to a misspelt word, or else all the choices.

    >>> suggest("sigam", ["kind", "sigma"])
    "Did you mean 'sigma'?"
    """
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(str(word).casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {quoted(by_folded[nearest[0]])}?"
    return f"Choose from: {listing(by_folded.values(), most=20)}." if by_folded else ""


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not among the choices."""
    allowed = list(choices)
    if value not in allowed:
        raise InputError(f"Unknown {name} {value!r}. {suggest(value, allowed)}")
