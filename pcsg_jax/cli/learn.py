"""`pcsg learn`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pcsg_jax.cli import options as flags
from pcsg_jax.cli.output import note, print_frame, print_json, say, write_file
from pcsg_jax.errors import InputError


def learn(
    log: Annotated[
        Path, Argument(help="CSV, TSV, xlsx, Parquet or JSON Lines: a row per episode.")
    ],
    payoff: Annotated[str, Option(metavar="COL", help="The column of outcomes.")],
    max_size: flags.MaxSize = None,
    library: flags.LibraryFile = None,
    method: Annotated[str, Option(help="bayes, bgcp, fista, ista, ols, ridge or epc.")] = "bayes",
    team_size: Annotated[
        int | None, Option(help="Most agents in a team. Default: the largest group seen.")
    ] = None,
    teams: flags.Teams = None,
    weight: Annotated[str | None, Option(metavar="COL", help="A column of row weights.")] = None,
    bootstrap: Annotated[int, Option(help="How many resamples; 0 for none.")] = 200,
    folds: Annotated[int, Option(help="Folds of the cross-validation.")] = 5,
    seed: Annotated[int, Option(help="For the folds and the resamples.")] = 0,
    time_limit: Annotated[float, Option(help="Seconds for finding the best structure.")] = 20.0,
    plot: Annotated[Path | None, Option(help="Draw the coalitions to this PNG file.")] = None,
    members: flags.Members = None,
    ignore: flags.Ignore = None,
    layout: flags.Layout = None,
    separator: flags.Separator = None,
    decimal: flags.Decimal = None,
    missing: flags.Missing = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
    json: flags.Json = False,
) -> None:
    """Learn from a log which coalitions matter, and recommend teams."""
    if plot is not None and plot.suffix.lower() != ".png":
        raise InputError(
            f"--plot writes a PNG image, so its name must end in .png, not {plot.name!r}."
        )
    from pcsg_jax.learning.learn import learn as learn_from

    learned = learn_from(
        log,
        payoff,
        members=flags.column_list(members),
        ignore=flags.column_list(ignore),
        weight=weight,
        max_size=max_size,
        library=library,
        method=method,
        team_size=team_size,
        teams=teams,
        bootstrap=bootstrap,
        folds=folds,
        seed=seed,
        time_limit=time_limit,
        layout=layout,
        separator=separator,
        decimal=decimal,
        missing=missing,
        encoding=encoding,
        sheet=sheet,
    )
    if json:
        note("\n".join(learned.heading()))
        print_json(learned.to_dict())
    else:
        say("\n".join([*learned.heading(), ""]))
        if not learned.coalitions.empty:
            print_frame(learned.readable())
            say()
        say("\n".join(learned.verdict()))
    if plot is not None:
        write_file(plot, learned.plot().png())
        note(f"Drew the coalitions in {plot}.")
