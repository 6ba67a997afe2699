"""What a result keeps of its log, in order to predict and to propose episodes."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pcsg_jax.csg.contained.teams import containment
from pcsg_jax.io.log import Variable
from pcsg_jax.io.members.membership import Membership
from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.fit.data import Data, Effects
from pcsg_jax.learning.fit.models import Fitted
from pcsg_jax.model.library import Library


class Basis(NamedTuple):
    """`agents` include the constant ones. `unseen_size` bounds the coalitions yet to be seen."""

    data: Data
    agents: tuple[str, ...]
    fitted: Fitted
    effects: Effects
    team_rules: TeamRules
    team_size: int | None
    unseen_size: int
    seed: int

    def predict(
        self, rows: Membership, effects: Effects, controls: dict[str, Variable] | None = None
    ) -> Any:
        """For each row, and each draw if there are several. The default controls are average."""
        data, count = self.data, rows.matrix.shape[0]
        terms = (
            data.controls.average[None]
            if controls is None
            else data.controls.matrix(controls, count)
        )
        active = activity(rows, data.library.take(effects.indices))
        return data.offset + terms @ effects.fixed.T + active @ effects.values.T


def activity(rows: Membership, library: Library) -> Any:
    """A rows × coalitions matrix: +1 where one is active on our side, and -1 on the other."""
    agents = tuple(dict.fromkeys((*rows.agents, *library.agents)))
    ours = Library.of(library, agents)

    def of_side(side: Any) -> Any:
        if rows.coalitions is None:
            groups = Library(agents, side.indptr.astype(np.int64), side.indices.astype(np.int64))
            return containment(groups, ours)
        place_of = {members: place for place, members in enumerate(ours)}
        pairs = [(j, place_of[c]) for j, c in enumerate(rows.coalitions) if c in place_of]
        places = np.array(pairs, np.int64).reshape(-1, 2).T
        return side @ csr_array((np.ones(len(pairs)), places), (side.shape[1], len(ours)))

    first, *others = map(of_side, rows.sides)
    return first - others[0] if others else first
