"""Words that people write where nobody took part, such as `none` or `control`."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import vstack

from pcsg_jax.common.errors import listing, quoted
from pcsg_jax.csg.game import incidence
from pcsg_jax.io.members.membership import Membership
from pcsg_jax.model.library import Library

_NO_NAME = re.compile(r"\W*(none|nobody|no.?one|nothing|empty(.?set)?)\W*", re.I)
_MAYBE_NO_NAME = re.compile(
    r"\W*(neither|nil|null|blank|control|ctrl|baseline|untreated|vehicle|placebo|wt|wild.?type|"
    r"no.treatment|ø)\W*",
    re.I,
)


def words_for_nobody(groups: Library, in_slots: bool = False) -> list[str]:
    """The agents with such a name who never have company, so that no real one is lost.

    Where a row has a cell for each member, `in_slots`, the plainest words also fill spare cells.
    """
    in_company = set(groups.members[groups.sizes[groups.owners] > 1].tolist())
    return [
        name
        for agent, name in enumerate(map(str, groups.agents))
        if (_NO_NAME.fullmatch(name) and (in_slots or agent not in in_company))
        or (_MAYBE_NO_NAME.fullmatch(name) and agent not in in_company)
    ]


def without_words_for_nobody(
    membership: Membership, known: Sequence[str]
) -> tuple[Membership, list[str]]:
    """With their episodes as those of nobody, and a note. The `known` agents stay."""
    layout, agents, items = membership.layout, membership.agents, membership.coalitions
    if layout.kind not in ("members", "coalitions") or not layout.columns:
        return membership, []
    rows = vstack(membership.sides, format="csr")
    rows = rows if items is None else rows @ incidence(items)
    groups = Library(agents, rows.indptr.astype(np.int64), rows.indices.astype(np.int64))
    levels = {agent for factor in layout.factors for agent in factor.agents}
    words = set(words_for_nobody(groups, len(layout.columns) > 1)) - levels - set(known)
    if not words or (len(words) == len(agents) and not known):
        return membership, []
    listed = [(name,) for name in agents] if items is None else list(items)
    kept = np.flatnonzero([words.isdisjoint(members) for members in listed])
    names = tuple(name for name in agents if name not in words)
    coalitions = items and Library.of([listed[item] for item in kept], names)
    membership = replace(membership, agents=names, coalitions=coalitions)
    note = f"Read {listing(map(quoted, sorted(words)))} as nobody, and not as an agent."
    return membership.with_sides([side[:, kept] for side in membership.sides]), [note]
