"""`pcsg next`."""

import codecs
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from pcsg_jax.cli import options as flags
from pcsg_jax.cli.output import note, print_json, print_rows, printable
from pcsg_jax.common.errors import InputError
from pcsg_jax.io.writing import FileKind, OverwriteRule

if TYPE_CHECKING:
    from pcsg_jax.learning.advice.proposals import Proposals


def next_episodes(
    log: Annotated[Path | None, Argument(help="The log so far.")] = None,
    payoff: Annotated[str | None, Option(metavar="COL", help="The column of outcomes.")] = None,
    count: Annotated[int, Option(help="How many episodes to propose.")] = 10,
    agents: Annotated[
        list[str] | None,
        Option(metavar="NAME,...", help="With no log yet: the agents, or how many there are."),
    ] = None,
    among: Annotated[
        Path | None, Option("--from", help="Choose only among the groups in this file.")
    ] = None,
    team_size: flags.TeamSize = None,
    max_size: flags.MaxSize = None,
    library: flags.LibraryFile = None,
    seed: Annotated[int, Option(help="For the sampler, and the groups on offer.")] = 0,
    out: Annotated[Path | None, Option(help="Write the rows to this CSV or .jsonl file.")] = None,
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
    """Propose the episodes that would teach most, as rows to fill in and append to the log."""
    keywords, names = flags.log_keywords(locals()), flags.column_list(agents)
    # With no episodes yet, `next log.csv --agents ... --out log.csv` starts the log.
    is_first = log is None or bool(names and not (log.exists() and log.stat().st_size))
    rule = OverwriteRule(force, (None if is_first else log, library, among))
    if out is not None:
        rule.check_name(out, ".csv")
    if log is None and not names:
        raise InputError("Give a log and --payoff; or, with no log yet, --agents.")
    from pcsg_jax.learning.advice.proposals import check_request, propose_first

    check_request(count, team_size, seed)  # before the log is fitted
    if log is None or is_first:
        if log is not None:
            state = "is empty" if log.exists() else "does not exist"
            note(f"The log {log} {state}, so these are first episodes, from --agents alone.")
        everyone = int(names[0]) if len(names) == 1 and names[0].isdecimal() else names
        proposals = propose_first(everyone, count, payoff or "payoff", among, team_size, seed, note)
    elif payoff is None:
        raise InputError("Name the log's column of outcomes with --payoff.")
    else:
        if names:
            note("The log names the agents, so --agents is not used.")
        proposals = _after(log, payoff, count, among, team_size, seed, keywords)
    text, encoding = _as_text(proposals, out), proposals.reading.encoding
    if out is not None:
        rule.write(out, _unfilled(proposals), _encoded(text, encoding))
    if json:
        print_json({"episodes": proposals.records()})
        return
    _describe(proposals)
    note(f"\nThe rows to fill in and append{f' are in {out}.' if out else ':'}")
    if out is None:
        print("\t".join(map(printable, text.split("\t"))), end="")
        if not codecs.lookup(encoding).name.startswith("utf-8"):
            note(f"The log is in {encoding}. --out writes these rows in that encoding too.")


def _unfilled(proposals: "Proposals") -> FileKind:
    """Rows like these. Once a cell that we left blank is filled in, they are the user's results."""
    from pcsg_jax.io.tables.table import ReadOptions, read_table

    rows, reading = proposals.rows().drop(columns="", errors="ignore"), proposals.reading
    to_fill = [name for name in proposals.frame().select_dtypes(float) if name in rows]

    def matches(path: Path) -> bool:
        table = read_table(path, list(rows), ReadOptions(reading.encoding))
        is_blank = (set(table.column(name).labels) <= {"", "-"} for name in to_fill)
        return table.names == list(rows) and bool(to_fill) and all(is_blank)

    return FileKind("a table of pcsg next that is still to be filled in", ".csv", matches)


def _as_text(proposals: "Proposals", out: Path | None) -> str:
    """CSV with the log's delimiter; or JSON Lines, for a file of such a name."""
    from pcsg_jax.report.tables import to_csv

    rows, delimiter = proposals.rows(), proposals.reading.delimiter or ","
    if out is not None and out.suffix.lower() in (".jsonl", ".ndjson"):
        return str(rows.mask(rows == "").to_json(orient="records", lines=True, force_ascii=False))
    if delimiter == " ":  # two spaces are one delimiter, so a blank needs a mark
        rows = rows.mask(rows == "", "-")
    return to_csv(rows, delimiter if delimiter in ",;|\t " else ",").decode()


def _encoded(text: str, encoding: str) -> bytes:
    has_no_mark = codecs.lookup(encoding).name.endswith(("-le", "-be"))
    try:
        return (("\ufeff" if has_no_mark else "") + text).encode(encoding)
    except UnicodeEncodeError as error:
        raise InputError(
            f"The log is in {encoding}, which cannot hold {text[error.start : error.end]!r}. "
            "Save it as UTF-8."
        ) from None


def _after(
    log: Path, payoff: str, count: int, among: Any, team_size: Any, seed: int, keywords: Any
) -> "Proposals":
    from pcsg_jax.learning.advice.proposals import propose_after, propose_first
    from pcsg_jax.learning.fit.data import TooFewEpisodesError
    from pcsg_jax.learning.learn import learn
    from pcsg_jax.report.progress import stages

    try:
        learned = learn(
            log, payoff, bootstrap=0, seed=seed, time_limit=1, progress=True, **keywords
        )
    except TooFewEpisodesError as error:
        note(f"{error} So these groups are only varied.")
        return propose_first(error.log, count, payoff, among, team_size, seed, note)
    note("\n".join(learned.heading()[not learned.reliable : -1]))
    with stages(True) as stage:
        stage("Choosing episodes")
        return propose_after(learned.basis, count, among, team_size, seed, note)


def _describe(proposals: "Proposals") -> None:
    from pcsg_jax.model.library import coalition_text

    def text(group: Any) -> str:
        are_coalitions = proposals.reading.layout.kind == "coalitions"
        return (
            "; ".join(map(coalition_text, group)) if are_coalitions else coalition_text(group)
        ) or "–"

    def cell(value: Any) -> str:
        return (
            text(value)
            if isinstance(value, tuple)
            else "–"
            if math.isnan(value)
            else f"{value:.4g}"
        )

    records = proposals.records()
    print_rows(
        list(records[0]), ([cell(value) for value in r.values()] for r in records), stderr=True
    )
