"""Choose the method for a complete game, in which all agents must be placed."""

import math

import numpy as np

from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.complete import small
from pcsg_jax.csg.game import Answer, Game, Values, library_of_masks
from pcsg_jax.csg.listed.solve import ranked_answers
from pcsg_jax.csg.record import Record

_IN_NUMPY_UP_TO = 12
_LISTS_UP_TO = 8


def ranked_partitions(table: Values, count: int, method: str, clock: Clock) -> list[Answer]:
    """The `count` best partitions, as masks."""
    agents = len(table).bit_length() - 1
    if method == "auto" and count == 1 and agents <= _IN_NUMPY_UP_TO:
        return [Answer(small.best_partition(table), math.inf, True, "dp")]
    if method == "auto" and agents <= _LISTS_UP_TO:
        masks = np.arange(1, len(table))
        game = Game(library_of_masks(tuple(range(agents)), masks), table[1:], True)
        return [each.renumbered(masks) for each in ranked_answers(game, count, method, clock)]

    bound = small.simple_bound(table) if clock.is_limited else math.inf
    record = Record(lambda masks: math.fsum(table[masks]), np.zeros(0), bound, clock)
    record.offer(1 << np.arange(agents), "greedy")
    record.offer(np.array([len(table) - 1]), "greedy")
    runners_up: list[Answer] = []

    def prove() -> None:
        from pcsg_jax.csg.complete.priced import PricedGame

        game = PricedGame(table, clock)
        record.tighten(game.bound)
        record.take(game.best([], method))
        while len(answers := [record.answer, *runners_up]) < count:
            if not answers[-1].proved or answers[-1].chosen is None:
                break
            runners_up.append(game.best([np.asarray(each.chosen) for each in answers], method))

    clock.race(prove, small.improve(table, record))
    return [record.answer, *runners_up]
