"""A network disk can fail for a moment, as when another node has just replaced a file."""

import errno
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

PAUSES = 0.01, 0.05, 0.25, 1.0, 2.0  # in seconds

_PASSING = errno.ESTALE, errno.EIO


def retrying(
    action: Callable[[], Result], should_exist: Callable[[], bool] = lambda: False
) -> Result:
    """`action()`, tried again after an error that may pass. The last try's error is raised.

    A missing file is such an error only while `should_exist()`, or every absence would cost a wait.
    """
    for pause in PAUSES:
        try:
            return action()
        except OSError as error:
            if not (error.errno in _PASSING or (error.errno == errno.ENOENT and should_exist())):
                raise
        time.sleep(pause)
    return action()
