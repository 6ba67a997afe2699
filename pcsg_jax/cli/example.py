"""`pcsg example`."""

from pathlib import Path

from pcsg_jax.cli.options import Force, Json
from pcsg_jax.cli.output import print_json, say
from pcsg_jax.io.writing import FileKind, OverwriteRule

_PACKAGE = Path(__file__).parent.parent
_COMMANDS = {
    "experiments/quickstart.toml": "pcsg study quickstart.toml",
    "examples/simulated_shifts.csv": "pcsg learn simulated_shifts.csv --payoff parcels",
}


def example(force: Force = False, json: Json = False) -> None:
    """Write a study spec and a simulated log into this folder. Files that exist are kept."""
    names: dict[str, list[str]] = {"written": [], "kept": []}
    for path in map(Path, _COMMANDS):
        # A wheel holds them inside the package, and a clone beside it.
        source = _PACKAGE / path if (_PACKAGE / path).exists() else _PACKAGE.parent / path
        target, rule = Path(path.name), OverwriteRule(force)
        # It is there to be edited, so no copy counts as ours.
        kind = FileKind("an example", path.suffix, lambda _: False)
        if is_allowed := rule.allows(target, kind):
            rule.write(target, kind, source.read_bytes())
        names["written" if is_allowed else "kept"].append(path.name)
    if json:
        print_json(names)
        return
    for name in names["written"]:
        say(f"Wrote {name}.")
    for name in names["kept"]:
        say(f"{name} exists, and was left as it is. --force replaces it.")
    say("\n  ".join(["\nTry:", *_COMMANDS.values()]))
