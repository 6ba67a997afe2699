"""What an audit found."""

from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

from pcsg_jax.common.markup import printable, without_maths

_NAMED = 5


@dataclass(frozen=True)
class Audit:
    """`replicates` has a row for each one that was compared. Only a result's `audit` makes one.

    Its columns are `method`, the axes, `replicate`, the `verdict`, and each measure as recorded and
    as the direct fit gives it. `left_out` has a sentence for each part that could not be compared.
    """

    replicates: pd.DataFrame
    left_out: list[str]

    @property
    def agrees(self) -> bool:
        """Whether no replicate disagrees."""
        return bool(self.disagreements.empty)

    @property
    def disagreements(self) -> pd.DataFrame:
        """The rows that no near tie explains."""
        return self.replicates[self.replicates["verdict"] == "disagrees"]

    @property
    def near_ties(self) -> int:
        """How many records differ only as much as the last digits of their data can explain."""
        return int((self.replicates["verdict"] == "near tie").sum())

    @property
    def warnings(self) -> list[str]:
        """A sentence for each method that disagrees."""
        axes = list(self.replicates.columns[1 : self.replicates.columns.get_loc("replicate")])

        def place(row: dict[str, Any]) -> str:
            setting = ", ".join(f"{axis}={row[axis]}" for axis in axes if not pd.isna(row[axis]))
            return f"{row['replicate']} at {setting}" if setting else str(row["replicate"])

        return [
            f"The records of {method} fail their audit: {len(rows):,} of "
            f"{(self.replicates['method'] == method).sum():,} replicates differ from a direct call "
            f"on the whole matrix ({'; '.join(map(place, rows.head(_NAMED).to_dict('records')))}"
            f"{'; …' * (len(rows) > _NAMED)}). Do not use its results. See result.audit(), or "
            "pcsg audit."
            for method, rows in self.disagreements.groupby("method", sort=False)
        ]

    def to_dict(self) -> dict[str, Any]:
        """What `pcsg audit --json` prints."""
        return {
            "agrees": self.agrees,
            "compared": len(self.replicates),
            "near_ties": self.near_ties,
            "disagreements": self.disagreements.to_dict("records"),
            "left_out": self.left_out,
        }

    @property
    def _lines(self) -> list[str]:
        verdict = "agrees" if self.agrees else f"disagrees in {len(self.disagreements):,}"
        ties = f"{self.near_ties:,} near tie(s) among them"
        return [
            f"The audit {verdict}: {len(self.replicates):,} fits compared, {ties}.",
            *self.left_out,
        ]

    def __repr__(self) -> str:
        table = [] if self.agrees else [self.disagreements.to_string(index=False)]
        return printable("\n".join([*self._lines, *table]))

    def _repr_html_(self) -> str:
        table = "" if self.agrees else self.disagreements.to_html(index=False)
        return without_maths("".join(f"<p>{escape(line)}</p>" for line in self._lines) + table)
