"""Run the experiments, redraw their figures, print their findings and audit them."""

import argparse
import tempfile
import time
import tomllib
from pathlib import Path
from typing import Any

from matplotlib import rc_context

import pcsg_jax as pcsg
from experiments.claims import deciding, estimation, growth, recovery, regression, welfare
from experiments.claims.drawing import audited
from pcsg_jax.report.sheet import FONT_SIZES

HERE = Path(__file__).parent
FIGURES = HERE.parent.parent / "docs" / "figures"

_QUICK_REPLICATES = 8
_DOTS_PER_INCH = 150
_RUN_THEMSELVES = (
    estimation.costs,
    regression.rare_failures,
    growth.million_columns,
    growth.all_coalitions,
    growth.episodes_needed,
    growth.universality,
)


def shrunk(spec: dict[str, Any]) -> dict[str, Any]:
    """One small shape for all experiments, so that a quick run compiles little."""
    library, design, truth = spec["library"], spec["design"], spec["truth"]
    for key, small in (("agents", 24), ("max_size", 1)):
        if "coalitions" not in truth and library.get(key, "all") != "all":
            library[key] = [small] if isinstance(library[key], list) else small
    if "undersampling" in design:
        library["size"], design["undersampling"] = 32, design["undersampling"][-2:]
    else:
        design["episodes"] = [48, 64]
    if design.get("virtual"):
        library["size"] = library["size"][:1]
    if "k" in truth:
        truth["k"] = truth["k"][:1] if isinstance(truth["k"], list) else truth["k"]
    return spec | {"replicates": _QUICK_REPLICATES}


def run(name: str, quick: bool, results: Path, figures: Path) -> None:
    analyse = next(
        getattr(module, name)
        for module in (deciding, growth, recovery, estimation, regression, welfare)
        if hasattr(module, name)
    )
    spec = tomllib.loads((HERE / f"{name}.toml").read_text(encoding="utf-8"))
    study, began = pcsg.Study(**(shrunk(spec) if quick else spec)), time.perf_counter()
    subject = (
        study
        if analyse in _RUN_THEMSELVES
        else pcsg.run_study(study, results / name, progress=True)
    )
    print(f"\n{name}")
    with rc_context(FONT_SIZES):  # for the figures that make their own axes
        for finding in analyse(subject):
            if isinstance(finding, str):
                print(f"  {finding}")
            else:
                finding.savefig(figures / f"{name}.png", dpi=_DOTS_PER_INCH)
    if subject is not study:
        print(f"  {audited(subject)}")
    print(f"  ({time.perf_counter() - began:.0f} s)", flush=True)


def main() -> None:
    names = sorted(path.stem for path in HERE.glob("*.toml"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=names, help=", ".join(names))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, and nothing is kept")
    parser.add_argument(
        "--out", type=Path, default=Path("results/claims"), help="for the result folders"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(names):
        parser.error(f"unknown {sorted(unknown)}; choose from {', '.join(names)}")
    with tempfile.TemporaryDirectory() as scratch:
        folders = (Path(scratch), Path(scratch)) if arguments.quick else (arguments.out, FIGURES)
        for name in arguments.names:
            run(name, arguments.quick, *folders)


if __name__ == "__main__":
    main()
