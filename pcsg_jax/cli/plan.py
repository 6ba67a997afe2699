"""`pcsg plan`."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from pcsg_jax.cli.endings import UNFINISHED, resumable
from pcsg_jax.cli.options import Force, Json
from pcsg_jax.cli.output import note, print_frame, print_json, say
from pcsg_jax.cli.study import (
    BlockSize,
    Code,
    Device,
    Part,
    Scheduler,
    Spec,
    TimeLimit,
    Workers,
    open_spec,
    shard_of,
)
from pcsg_jax.common.errors import InputError
from pcsg_jax.common.stopping import Deadline
from pcsg_jax.io import outputs
from pcsg_jax.io.writing import OverwriteRule, protect_inputs

if TYPE_CHECKING:
    from pcsg_jax.study.plan.result import Plan


def plan(
    spec: Spec,
    target: Annotated[float, Option(help="The share of replicates that must succeed.")] = 0.95,
    metric: Annotated[
        str, Option(help="What success is: support, optimal, recovered, or a yes-or-no metric.")
    ] = "support",
    over: Annotated[
        str,
        Option(metavar="KEY", help="What to search over, such as k, sparsity, sigma or an option."),
    ] = "episodes",
    precision: Annotated[
        float | None, Option(help="Half the 95% interval, over the threshold, such as 0.02.")
    ] = None,
    between: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="Search only here.")
    ] = None,
    max_episodes: Annotated[
        int | None, Option(help="Search up to here. Default: 8,192 or more.")
    ] = None,
    replicates: Annotated[
        int | None, Option(help="Per measurement; without --precision, more narrows the interval.")
    ] = None,
    max_fits: Annotated[
        int | None, Option(help="Then stop a search, short of the precision.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="A result folder, from which to resume. Default: none.")
    ] = None,
    shard: Part = None,
    time_limit: TimeLimit = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = None,
    block_size: BlockSize = None,
    code: Code = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Find the episodes, or the value of any other key, at which each method reaches a target."""
    deadline, part = Deadline(time_limit), shard_of(shard)
    if out is None and (part or time_limit):
        raise InputError("--shard and --time-limit need a folder to keep the work in: give --out.")
    with resumable(out) if out else contextlib.nullcontext():
        study = open_spec(spec, device, code)
        from pcsg_jax.study.plan.run import plan as make_plan
        from pcsg_jax.study.store.folder import INPUTS, PLAN_INDEX, PLAN_PLOT, PLAN_TABLE

        rule = OverwriteRule(force, (spec, code, *study.inputs.paths))
        if out:
            rule.check(out / PLAN_PLOT, outputs.PLAN_PLOT)
            for name in (PLAN_INDEX, PLAN_TABLE, INPUTS):
                protect_inputs(out / name, (spec, code))
        result = make_plan(
            study,
            target,
            metric,
            over=over,
            precision=precision,
            between=between,
            max_episodes=max_episodes,
            replicates=replicates,
            max_fits=max_fits,
            out=out,
            shard=part,
            time_limit=deadline.time_limit,
            force=force,
            block_size=block_size,
            workers=workers,
            scheduler=scheduler,
            device=device,
            progress=True,
            report=note,
        )
        if out and result.finished:
            rule.write(
                out / PLAN_PLOT, outputs.PLAN_PLOT, result.plot().png(outputs.PLAN_PLOT_MARK)
            )

    has_done_its_part = result.finished or (
        part is not None and part[0] not in result.missing_shards
    )
    if json:
        print_json(result.to_dict() | {"out": out and str(out)})
    elif result.finished:
        _print(result)
        if out:
            say(f"\n{out} holds {PLAN_TABLE}, {PLAN_PLOT} and replicates/.")
    elif part and has_done_its_part:
        from pcsg_jax.study.store.shards import describe_missing

        say(f"Shard {part[0]} is done, and is stored in {out}.")
        say(describe_missing(result.missing_shards, part[1], "plan"))
    if not has_done_its_part:
        raise Exit(UNFINISHED)


def _print(result: "Plan") -> None:
    goals = {"support": "the exact support", "optimal": "an optimal structure"}
    goal = goals.get(result.metric, repr(result.metric))
    subject = "Episodes" if result.methods else f"The value of {result.over}"
    limit = f" (searched up to {result.max_episodes:,})" if result.methods else ""
    say(f"{subject} for {goal} in {100 * result.target:g}% of replicates{limit}:\n")
    print_frame(result.table)
