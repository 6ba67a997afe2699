"""What figures and LaTeX tables are made from: a row per estimate, named by its axes."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcsg_jax.common.errors import InputError, listing, suggest
from pcsg_jax.report.tables import Curve, bounds_of, is_long, value_text

METHOD = "method"

Names = str | Sequence[str]
Group = tuple[dict[str, Any], pd.DataFrame]

_COUNTS = ("replicates", "scored", "pairs")
_MOST_CHOICES = 60


class Measure(NamedTuple):
    """A column of estimates. `name` has no `_mean`."""

    name: str
    column: str
    is_share: bool = False
    has_interval: bool = True

    def bounds(self, rows: pd.DataFrame) -> tuple[Any, Any, Any]:
        """The estimates and the ends of their 95% intervals, as arrays."""
        if self.has_interval:
            ends = bounds_of(rows, self.name)
        else:
            ends = rows[self.column], rows[self.column] * np.nan, rows[self.column] * np.nan
        value, low, high = (end.to_numpy(float, na_value=np.nan) for end in ends)
        return value, low, high

    def can_be_drawn(self, rows: pd.DataFrame) -> Any:
        """For each row, whether it has an estimate or a bound."""
        return np.isfinite(self.bounds(rows)).any(axis=0)

    def has_something_in(self, rows: pd.DataFrame) -> bool:
        return bool(self.can_be_drawn(rows).any())


@dataclass(frozen=True)
class Tidy:
    """A frame, and what its columns mean. Rows are known by their index, which is unique.

    Attributes:
        axes: The columns that name a row, with "method" among them if there is one.
        measures: What to show unless the user chooses.
        options: The axes that are options of some methods, and empty for the others.
        titles: For columns whose name does not say enough.
        colours: By method.
        logy: Whether the measures need a logarithmic scale.
        theory: Curves to lay over a phase diagram, or over a measure that they have points for.
        in_doubt: The rows to mark.
        warnings: Gets the name under which each row is shown, and the measures shown.
        paired: The 95% interval of one row's measure minus another's, on the same replicates.
    """

    frame: pd.DataFrame
    axes: Sequence[str]
    measures: Sequence[str]
    options: Sequence[str] = ()
    titles: Mapping[str, str] = field(default_factory=dict)
    colours: Mapping[str, str | None] = field(default_factory=dict)
    logy: bool = False
    theory: Sequence[Curve] = ()
    in_doubt: Collection[int] = ()
    warnings: Callable[[pd.Series, Collection[str]], list[str]] = lambda names, measures: []
    paired: Callable[[int, int, Measure], tuple[float, float]] | None = None

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        axes: Names | None = None,
        notes: Sequence[str] = (),
        **fields: Any,
    ) -> "Tidy":
        """From any frame in which the axes come before the first estimate with an interval.

        `notes` are warnings that go with every figure and table. `fields` set other attributes.
        """
        from pcsg_jax.fitting.registry import ALIASES, ESTIMATORS

        if not isinstance(frame, pd.DataFrame) or frame.empty:
            raise InputError("There is nothing to show: it takes a data frame with a row or more.")
        if not (frame.columns.is_unique and all(isinstance(key, str) for key in frame)):
            raise InputError("Each column of the frame needs a name of its own, as text.")
        frame = frame.reset_index(drop=True)
        chosen = _axes_of(frame) if axes is None else names_among("column", axes, list(frame))
        if frame.duplicated(chosen).any() if chosen else len(frame) > 1:
            raise InputError(
                f"Several rows agree on the axes ({listing(chosen)}), so one point would have "
                "several values. Give `axes`: the columns that tell the rows apart."
            )
        measures = [each.name for each in _measures_of(frame, chosen).values()]
        if not measures:
            raise InputError("There is nothing to show: the frame has no numbers but its axes.")
        known: dict[str, Any] = {"measures": measures[:1], "warnings": lambda *_: list(notes)}
        if METHOD in chosen:
            has = frame[chosen].notna().groupby(frame[METHOD]).any()
            known["options"] = [axis for axis in chosen if not has[axis].all()]
            kinds = {name: ALIASES.get(name, name) for name in has.index}
            known["colours"] = {
                n: ESTIMATORS[k].colour for n, k in kinds.items() if k in ESTIMATORS
            }
        return cls(frame, chosen, **known | fields)

    @property
    def method_axes(self) -> list[str]:
        """Those that say which method a row is about."""
        return [axis for axis in (METHOD, *self.options) if axis in self.axes]

    def is_measure(self, name: object) -> bool:
        return isinstance(name, str) and name in _measures_of(self.frame, self.axes)

    def choose_measures(self, names: Names | None) -> list[Measure]:
        known = _measures_of(self.frame, self.axes)
        ends = ("_low", "_high", "_se")
        plain = [n for n, measure in known.items() if n == measure.name and not n.endswith(ends)]
        wanted = self.measures if names is None else names
        chosen = list(dict.fromkeys(known[n] for n in names_among("column", wanted, known, plain)))
        if not chosen:
            raise InputError(
                f"Name a column to show. Choose from: {listing(plain, _MOST_CHOICES)}."
            )
        return chosen

    def choose_axes(self, names: Names | None) -> list[str] | None:
        """Any column may serve, such as one that is derived from an axis."""
        return None if names is None else names_among("axis", names, self.frame, self.axes)

    def varies(self, axis: str) -> bool:
        return bool(self.frame[axis].nunique(dropna=False) > 1)

    def is_numeric(self, axis: str) -> bool:
        """Wherever it applies."""
        values = self.frame[axis].dropna().infer_objects()
        return len(values) > 0 and values.dtype.kind in "iuf" and bool(np.isfinite(values).all())

    def sweeps(self) -> list[str]:
        """The numeric axes that one could draw along, the best first. Options come last."""
        frame = self.frame
        numeric = [a for a in self.axes if self.is_numeric(a) and frame[a].nunique() > 1]
        options = [axis for axis in numeric if axis in self.options]
        # A method that sweeps another option would be a bundle of level lines.
        is_swept = frame[options].notna().any(axis="columns")
        cells = sorted(
            (axis for axis in numeric if axis not in options),
            key=lambda axis: (
                frame[axis].isna().any(),
                not is_long(frame[axis]),
                axis not in ("episodes", "undersampling"),
            ),
        )
        options.sort(key=lambda axis: -frame[axis].nunique())
        return cells + [axis for axis in options if frame[axis][is_swept].notna().all()]

    def unplaced(self, along: Collection[str], apart: Collection[str]) -> list[str]:
        """The other axes that tell rows apart. Each needs a place, since nothing is averaged."""
        left: list[str] = []
        for axis in self.axes:
            # A method that lacks an option cannot be named by its value.
            named = [a for a in (*apart, *left) if axis != METHOD or a not in self.options]
            if axis not in (*along, *apart) and not _follows(self.frame, axis, named):
                left.append(axis)
        return left

    def subset(self, where: Mapping[str, Any] | None) -> "Tidy":
        """The rows with these values, in that order, and those to which an axis does not apply."""
        if not isinstance(where, Mapping | None):
            raise InputError('`where` maps axes to values, as in {"method": ["bgcp", "fista"]}.')
        frame = self.frame
        for axis, wanted in reversed(list((where or {}).items())):
            self.choose_axes([axis])
            present = self.frame[axis].dropna().unique().tolist()
            matches = [_match(axis, value, present) for value in _as_list(wanted)]
            places = {value: place for place, value in enumerate(matches)}
            frame = frame[frame[axis].isin(matches) | frame[axis].isna()]
            # Sorting by an option would move the methods that lack it.
            if frame[axis].notna().all():
                frame = frame.iloc[np.argsort([places[v] for v in frame[axis]], kind="stable")]
        if frame.empty:
            raise InputError(f"No row has {dict(where or {})}.")
        return replace(self, frame=frame)

    def spread(self, axes: Iterable[str]) -> pd.DataFrame:
        """The frame, in which a method that lacks one of these options stands at each value."""
        frame = self.frame
        for axis in (axis for axis in axes if axis in self.options):
            values = frame[axis].dropna().unique().tolist()
            if values:
                each = [values if pd.isna(value) else [value] for value in frame[axis]]
                frame = frame.assign(**{axis: each}).explode(axis).infer_objects()
        return frame


def groups(frame: pd.DataFrame, axes: Sequence[str]) -> list[Group]:
    """Each setting of these axes with its rows. None is a missing value.

    The first axis changes slowest, and each has its values in the order of the frame.
    """
    places: dict[tuple[Any, ...], list[int]] = {}
    columns = [[None if pd.isna(value) else value for value in frame[axis]] for axis in axes]
    for place, *values in zip(range(len(frame)), *columns, strict=True):
        places.setdefault(tuple(values), []).append(place)
    ranks = [{value: n for n, value in enumerate(dict.fromkeys(column))} for column in columns]
    order = sorted(places, key=lambda key: [rank[v] for rank, v in zip(ranks, key, strict=True)])
    return [(dict(zip(axes, key, strict=True)), frame.iloc[places[key]]) for key in order]


def names_among(
    what: str, names: Any, allowed: Collection[str], offered: Collection[str] | None = None
) -> list[str]:
    """One name or several, as a list. Any that is not allowed is refused, with the choices."""
    offered = allowed if offered is None else offered
    for name in _as_list(names):
        if not isinstance(name, str) or name not in allowed:
            hint = suggest(name, offered)
            raise InputError(
                f"Unknown {what} {name!r}. {f'{hint} ' * hint.endswith('?')}"
                f"Choose from: {listing(offered, _MOST_CHOICES)}."
            )
    return list(dict.fromkeys(_as_list(names)))


def _as_list(items: Any) -> list[Any]:
    return list(items) if pd.api.types.is_list_like(items) else [items]


def _match(axis: str, wanted: Any, present: list[Any]) -> Any:
    """A number may be given as it is printed, with six digits."""
    found = [value for value in present if value == wanted]
    if not found and isinstance(wanted, Real):
        found = [v for v in present if isinstance(v, Real) and f"{v:g}" == f"{wanted:g}"]
    if len(found) != 1:
        choices = listing(map(value_text, present), _MOST_CHOICES)
        raise InputError(f"No row has {axis} = {wanted!r}. Choose from: {choices}.")
    return found[0]


def _follows(frame: pd.DataFrame, axis: str, others: list[str]) -> bool:
    """Whether the other axes fix this one."""
    settings = len(frame[others].drop_duplicates()) if others else 1
    return len(frame[[*others, axis]].drop_duplicates()) == settings


def _measures_of(frame: pd.DataFrame, axes: Collection[str]) -> dict[str, Measure]:
    """Under each name that a user may give. Those with intervals come first."""
    numeric = [key for key, kind in frame.dtypes.items() if kind.kind in "iuf" and key not in axes]
    known = {}
    for key in numeric:
        stem = key.removesuffix("_mean")
        if f"{key}_low" in frame and f"{key}_high" in frame:
            is_share = key.startswith("p_") and not key.endswith("_diff")
            known[key] = Measure(key, key, is_share)
            known.setdefault(key.removeprefix("p_"), known[key])
        elif key != stem and f"{stem}_se" in frame:
            known[key] = Measure(stem, key)
            known.setdefault(stem, known[key])
    plain = (key for key in numeric if key not in known)
    return known | {key: Measure(key, key, has_interval=False) for key in plain}


def _axes_of(frame: pd.DataFrame) -> list[str]:
    """The columns before the first estimate, and any later text that is needed as well."""
    columns = list(frame)
    estimates = [each.column for each in _measures_of(frame, ()).values() if each.has_interval]
    if not estimates:
        raise InputError(
            "The frame has no estimate with an interval: NAME with NAME_low and NAME_high, or "
            "NAME_mean with NAME_se. To show plain numbers, give `axes`."
        )
    first = min(map(columns.index, estimates))
    axes = [METHOD] if METHOD in columns else []
    for key in (key for key in columns[:first] if key not in (METHOD, *_COUNTS)):
        # A size that a ratio came to is no axis of its own.
        if frame[key].nunique() == 1 or not _follows(frame, key, [a for a in axes if a != METHOD]):
            axes.append(key)
    for key in (key for key in columns[first:] if frame[key].dtype.kind not in "iuf"):
        if key not in axes and (not axes or frame.duplicated(axes).any()):
            axes.append(key)
    return axes
