"""`pcsg plan`."""

from typing import Annotated

from typer import Option

from pcsg_jax.cli.options import Json
from pcsg_jax.cli.output import note, print_frame, print_json, say
from pcsg_jax.cli.study import Code, Spec, open_spec


def plan(
    spec: Spec,
    target: Annotated[float, Option(help="The share of replicates that must succeed.")] = 0.95,
    metric: Annotated[
        str, Option(help="What success is: support, optimal, recovered, or a yes-or-no metric.")
    ] = "support",
    max_episodes: Annotated[
        int | None, Option(help="Search up to here. Default: 8,192 or more.")
    ] = None,
    replicates: Annotated[
        int | None, Option(help="Per measurement; more narrows the interval.")
    ] = None,
    code: Code = None,
    json: Json = False,
) -> None:
    """Find the fewest episodes at which each method reaches a target."""
    study = open_spec(spec, code=code)
    from pcsg_jax.study.plan import plan as make_plan

    result = make_plan(
        study,
        target,
        metric,
        max_episodes=max_episodes,
        replicates=replicates,
        progress=True,
        report=note,
    )
    if json:
        print_json(result.to_dict())
        return
    goals = {"support": "the exact support", "optimal": "an optimal structure"}
    goal = goals.get(result.metric, repr(result.metric))
    say(
        f"Episodes for {goal} in {100 * target:g}% of replicates (searched up to "
        f"{result.max_episodes:,}):\n"
    )
    print_frame(result.table)
