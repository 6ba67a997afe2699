"""`pcsg example`."""

from pathlib import Path

from pcsg_jax.cli.options import Json
from pcsg_jax.cli.output import print_json, say
from pcsg_jax.errors import InputError

_PACKAGE = Path(__file__).parent.parent
_COMMANDS = {
    "experiments/quickstart.toml": "pcsg study quickstart.toml",
    "examples/simulated_shifts.csv": "pcsg learn simulated_shifts.csv --payoff parcels",
}


def example(json: Json = False) -> None:
    """Write a study spec and a simulated log into this folder. Nothing is overwritten."""
    names: dict[str, list[str]] = {"written": [], "kept": []}
    for path in map(Path, _COMMANDS):
        # A wheel holds them inside the package, and a clone beside it.
        source = _PACKAGE / path if (_PACKAGE / path).exists() else _PACKAGE.parent / path
        content = source.read_bytes()
        try:
            with Path(path.name).open("xb") as file:
                file.write(content)
            names["written"].append(path.name)
        except FileExistsError:
            names["kept"].append(path.name)
        except OSError as error:
            raise InputError(f"Cannot write {path.name}: {error.strerror}.") from None
    if json:
        print_json(names)
        return
    for name in names["written"]:
        say(f"Wrote {name}.")
    for name in names["kept"]:
        say(f"{name} exists, and was left as it is.")
    say("\n  ".join(["\nTry:", *_COMMANDS.values()]))
