"""A cell of all coalitions, `library.max_size = "all"`: what it can have, and what it holds."""

from dataclasses import replace
from functools import cached_property
from typing import NoReturn

from pcsg_jax.common.errors import InputError, listing
from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.padding import ROW_UNIT, bucket_size
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.fitting.search.rounds import working_set_size
from pcsg_jax.model.truths import TRUTHS, TruthSampler
from pcsg_jax.model.unlisted import check_agent_count
from pcsg_jax.model.unlisted_truths import FixedCoalitions, RandomCoalitions
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import METRICS, Recorded

_DEFAULT_MAX_SIZE = 4


class UnlistedCell(Cell):
    """Every coalition is a candidate. Its `library` has the agents alone."""

    def settled(self) -> Cell:
        """With the default range of the true coalitions' sizes."""
        library, design, truth = (self.sections[place] for place in ("library", "design", "truth"))
        if listing_keys := sorted(library.keys() & {"size", "file"}):
            _refuse(f"library.{listing_keys[0]}", "Leave it out.")
        if design["kind"] not in ("attendance", "log") or self.inputs.logged is not None:
            _refuse("This design", 'Use design.kind = "attendance", or a "log" that says who came.')
        if "undersampling" in design:
            _refuse("design.undersampling", "Give design.episodes.")
        if truth["kind"] not in ("uniform", "normal", "fixed"):
            _refuse("This truth", 'Use truth.kind = "uniform", "normal" or "fixed".')
        if self.rules and self.rules.partition and self.rules.rule == "listed":
            _refuse(
                'structure.cover = "partition" under the rule "listed"',
                'Any agents left over are a coalition too: use "packing", or the rule "contained".',
            )
        agents = len(self.library)
        check_agent_count(agents)
        if truth["kind"] != "fixed":
            least = truth.get("min_size", 1)
            truth = {
                "min_size": least,
                "max_size": max(min(_DEFAULT_MAX_SIZE, agents), least),
                **truth,
            }
        return replace(self, sections={**self.sections, "truth": truth})

    def check(self, methods: list[Method], recorded: Recorded) -> None:
        for method in methods:
            prior = method.estimator.column_prior
            if prior is None or method.estimator.max_nonzeros is None:
                able = [name for name, record in ESTIMATORS.items() if record.column_prior]
                _refuse(f"The method {method.name}", f"Those that can search are {listing(able)}.")
            if method.options.get(prior) is not None:
                _refuse(
                    f"options.{method.name}.{prior}", "The search sets it by a coalition's size."
                )
            if method.is_tuned:
                _refuse(f"options.{method.name}.tune", "Use bayes, which finds K by itself.")
        if recorded.diagnostics:
            _refuse(f"The diagnostic {recorded.diagnostics[0]}", "It needs a listed library.")
        if any(metric is METRICS["mse"] for _, metric in recorded.metrics):
            _refuse("The metric mse", "It is a mean over all columns. Use nmse.")
        if recorded.has_own_code:
            _refuse("A metric of your own", "It needs a listed library.")

    def require_whole_design(self, wish: str) -> NoReturn:
        raise InputError(f'{wish} the whole design, which library.max_size = "all" never draws.')

    @property
    def coalitions(self) -> int:
        return int(2 ** len(self.library) - 1)

    @cached_property
    def columns_held(self) -> int:
        return len(self.library) + working_set_size(self.setting().max_k)

    @property
    def width(self) -> str:
        return f"{len(self.library):,} agents"

    @property
    def shares_design(self) -> bool:
        return False

    @property
    def rows(self) -> int:
        return bucket_size(self.episodes, 2 * ROW_UNIT)  # the search works on the spare rows too

    def design_bytes(self, rows: int) -> int:
        unpacked = rows * len(self.library) * int(float_type().itemsize)
        return super().design_bytes(rows) + unpacked

    def truth_sampler(self) -> TruthSampler:
        kind = self.sections["truth"]["kind"]
        if kind == "fixed":
            return self._built("truth", FixedCoalitions.among, self.library.agents)
        return self._built("truth", RandomCoalitions.build, TRUTHS[kind], len(self.library))

    @property
    def _listed_size(self) -> int:
        return 1


def _refuse(what: str, cure: str) -> NoReturn:
    raise InputError(f'{what} cannot go with library.max_size = "all". {cure}')
