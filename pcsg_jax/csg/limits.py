"""The largest games that the exact solvers take."""

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.host import describe_bytes, memory_bytes

MAX_AGENTS = 30
_BYTES_PER_SUBSET = 24
# Compiled kernels take a second to load, and several to compile. NumPy and HiGHS solve a game of
# this many linked agents sooner. The size alone decides, so ties fall the same way every time.
WITHOUT_KERNELS_UP_TO = 10


def check_fits(agents: int) -> None:
    """Refuse a table of all subsets that this computer cannot hold."""
    most = min(MAX_AGENTS, (memory_bytes() // _BYTES_PER_SUBSET).bit_length() - 1)
    if agents > most:
        needed = describe_bytes(_BYTES_PER_SUBSET * 2.0 ** min(agents, 1000))
        raise InputError(
            f"A table of all subsets of {agents:,} agents needs {needed} of memory; the limit "
            f"here is {most} agents. List only the coalitions that matter, and solve those."
        )
