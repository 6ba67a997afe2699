"""`pcsg learn`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from pcsg_jax.cli import options as flags
from pcsg_jax.cli.output import json_text, note, print_frame, print_json, say
from pcsg_jax.common.errors import InputError
from pcsg_jax.io import outputs
from pcsg_jax.io.writing import OverwriteRule


def learn(
    log: Annotated[Path, Argument(help="CSV, TSV, xlsx, Parquet or JSON: a row per episode.")],
    payoff: Annotated[str, Option(metavar="COL", help="The column of outcomes.")],
    max_size: flags.MaxSize = None,
    library: flags.LibraryFile = None,
    method: Annotated[
        str, Option(help="bayes, posterior, omp, lasso, ols, ridge, or any other of a study.")
    ] = "bayes",
    team_size: Annotated[
        int | None, Option(help="Most agents in a team. Default: the largest group seen.")
    ] = None,
    teams: flags.Teams = None,
    bootstrap: Annotated[
        int | None, Option(help="Resamples, in place of the posterior; 0 for neither.")
    ] = None,
    folds: Annotated[
        int | None, Option(help="Of the cross-validation. Default: 5, or more in a tiny log.")
    ] = None,
    seed: Annotated[int, Option(help="For the folds and the resamples.")] = 0,
    time_limit: Annotated[float, Option(help="Seconds for finding the best structure.")] = 20.0,
    out: Annotated[
        Path | None, Option(help="Write every coalition to this CSV or JSON file.")
    ] = None,
    plot: Annotated[Path | None, Option(help="Draw the coalitions to this PNG file.")] = None,
    control: flags.Control = None,
    exposure: flags.Exposure = None,
    versus: flags.Versus = None,
    weight: flags.Weight = None,
    minimize: flags.Minimize = False,
    episode: flags.Episode = None,
    members: flags.Members = None,
    factors: flags.Factors = None,
    ignore: flags.Ignore = None,
    layout: flags.Layout = None,
    separator: flags.Separator = None,
    decimal: flags.Decimal = None,
    missing: flags.Missing = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
    force: flags.Force = False,
    json: flags.Json = False,
) -> None:
    """Learn from a log which coalitions matter, and recommend teams."""
    keywords = flags.log_keywords(locals())
    if plot is not None and plot.suffix.lower() != ".png":
        raise InputError(
            f"--plot writes a PNG image, so its name must end in .png, not {plot.name!r}."
        )
    rule, as_json = (
        OverwriteRule(force, (log, library)),
        bool(out and out.suffix.lower() == ".json"),
    )
    kind = outputs.COALITIONS_DOCUMENT if as_json else outputs.COALITIONS_TABLE
    if out is not None:
        rule.check(out, kind)
    if plot is not None:
        rule.check(plot, outputs.COALITIONS_PLOT)
    from pcsg_jax.learning.learn import learn as learn_from

    learned = learn_from(
        log,
        payoff,
        minimize=minimize,
        method=method,
        team_size=team_size,
        teams=teams,
        bootstrap=bootstrap,
        folds=folds,
        seed=seed,
        time_limit=time_limit,
        progress=True,
        **keywords,
    )
    if json:
        note("\n".join(learned.heading()))
    else:
        say("\n".join([*learned.heading(), ""]))
        if not learned.coalitions.empty:
            print_frame(learned.readable())
            say()
        say("\n".join(learned.verdict()))
    if out is not None:
        rule.write(out, kind, _stored(learned, as_json))
        note(f"Wrote {len(learned.coalitions):,} coalitions to {out}.")
    if plot is not None:
        rule.write(plot, outputs.COALITIONS_PLOT, learned.plot().png(outputs.COALITIONS_PLOT_MARK))
        note(f"Drew the coalitions in {plot}.")
    if json:  # last, since a failed write prints an object of its own
        print_json(learned.to_dict())


def _stored(learned: Any, as_json: bool) -> bytes:
    from pcsg_jax.model.library import coalition_text
    from pcsg_jax.report.tables import to_csv

    if as_json:
        return json_text(learned.to_dict()).encode()
    return to_csv(
        learned.coalitions.assign(members=learned.coalitions["members"].map(coalition_text))
    )
