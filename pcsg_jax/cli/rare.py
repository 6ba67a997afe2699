"""`pcsg rare`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from pcsg_jax.cli.endings import resumable
from pcsg_jax.cli.options import Force, Json
from pcsg_jax.cli.output import note, print_frame, print_json, say
from pcsg_jax.cli.study import Code, Device, Spec, open_spec
from pcsg_jax.io.writing import protect_inputs


def rare(
    spec: Spec,
    out: Annotated[Path | None, Option(help="The folder. Default: results/NAME-rare.")] = None,
    error: Annotated[float, Option(help="The relative standard error to aim for.")] = 0.15,
    max_fits: Annotated[
        int, Option(help="Per cell and method; it limits the runs after the first 12.")
    ] = 2_500_000,
    device: Device = None,
    code: Code = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Estimate the probability of missing the support, down to one in a billion. It resumes."""
    folder = out or Path("results") / f"{spec.stem}-rare"
    with resumable(folder):
        study = open_spec(spec, device, code)
        from pcsg_jax.study.rare.result import FILES
        from pcsg_jax.study.rare.run import rare as estimate

        for name in FILES:
            protect_inputs(folder / name, (spec, code))
        result = estimate(
            study,
            folder,
            error=error,
            max_fits=max_fits,
            force=force,
            device=device,
            progress=True,
            report=note,
        )
    if json:
        print_json({"out": str(folder), "finished": result.finished, "summary": result.rows})
        return
    print_frame(result.table)
    say("\nBrackets give 95% intervals. The last column has the fits for the same error.")
    say(f"{folder} holds rare.csv, and failing cases for pcsg replay.")
