"""Does `learn` among all coalitions find what was planted, and nothing in noise?"""

import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pcsg_jax as pcsg
from experiments.benchmarks.learning import landscape_tables

Truth = dict[tuple[str, ...], float]
Noise = Callable[[np.random.Generator, int], Any]

NOISES: dict[str, Noise] = {
    "normal": lambda random, count: random.normal(size=count),
    "Student's t, 3 degrees": lambda random, count: random.standard_t(3, count),
}

_SPLITS = 3


def planted(
    agents: int,
    episodes: int,
    seed: int = 0,
    sizes: Sequence[int] = (1, 2, 3, 3, 4, 4),
    sigma: float = 0.5,
    noise: str = "normal",
) -> tuple[pd.DataFrame, Truth]:
    """Each agent comes half the time. A coalition of each of the `sizes` adds 1 to 2 to `y`."""
    random, names = np.random.default_rng(seed), [f"a{n:03}" for n in range(agents)]
    log = pd.DataFrame(random.integers(2, size=(episodes, agents)), columns=names)
    teams = [tuple(sorted(random.choice(names, size, replace=False).tolist())) for size in sizes]
    truth = {team: random.uniform(1, 2) for team in teams}
    y = pd.Series(10 + sigma * NOISES[noise](random, episodes), name="y")
    for team, value in truth.items():
        y += value * log[list(team)].all(axis=1)
    return pd.concat([log, y], axis=1), truth


def tally(learned: pcsg.Learned, truth: Truth) -> dict[str, int]:
    """`covered` counts the true values within 1.96 standard errors; one not found is not."""
    table = learned.coalitions
    errors = table["value"] - [truth.get(members, np.nan) for members in table["members"]]
    found = int(errors.notna().sum())
    return {
        "exact": found == len(truth) == len(table),
        "true": len(truth),
        "found": found,
        "false": len(table) - found,
        "covered": int((errors.abs() <= 1.96 * table["se"]).sum()),
    }


def recovery() -> Iterator[str]:
    """The time is the median CPU time of a whole `learn`, and so leaves out compiling."""
    yield "| Agents | T | `--max-size` | Exact | Found | False | Covered | CPU time |"
    yield "|---|---|---|---|---|---|---|---|"
    cases: list[tuple[int, int, Any, int]] = [(14, 400, 4, 20), (14, 400, "all", 20)]
    cases += [(60, 600, "all", 20), (200, 1000, "all", 10), (256, 1000, "all", 10)]
    for agents, episodes, max_size, logs in cases:
        rows, times = [], []
        for seed in range(logs):
            (log, truth), start = planted(agents, episodes, seed), time.process_time()
            rows.append(tally(pcsg.learn(log, "y", max_size=max_size), truth))
            times.append(time.process_time() - start)
        total = pd.DataFrame(rows).sum()
        yield (
            f"| {agents} | {episodes:,} | {max_size} | {total['exact']} of {logs} "
            f"| {total['found']} of {total['true']} | {total['false']} "
            f"| {total['covered'] / total['true']:.0%} | {np.median(times):.1f} s |"
        )


def on_noise(agents: int, episodes: int, noise: str, logs: int) -> tuple[int, int]:
    """In how many logs of noise alone any coalition is listed, and teams are advised."""
    every = (planted(agents, episodes, seed, (), noise=noise)[0] for seed in range(logs))
    fits = (pcsg.learn(log, "y", max_size="all", bootstrap=0) for log in every)
    listed, advised = np.sum([(len(fit.coalitions) > 0, fit.reliable) for fit in fits], axis=0)
    return int(listed), int(advised)


def false_findings() -> Iterator[str]:
    yield "| Agents | T | Noise | Logs | Any coalition listed | Teams advised |"
    yield "|---|---|---|---|---|---|"
    normal, heavy = NOISES
    for case in (14, 200, normal, 60), (60, 300, normal, 60), (60, 300, heavy, 60):
        yield "| " + " | ".join(map(str, (*case, *on_noise(*case)))) + " |"


def landscapes(folder: Path) -> Iterator[str]:
    """R² on the rows left out of 400, as a mean over random splits."""
    from sklearn.metrics import r2_score

    yield "| Landscape | Default | `--max-size all` |\n|---|---|---|"
    for name, table in landscape_tables(folder):
        scores = np.zeros((_SPLITS, 2))
        for seed, column in np.ndindex(scores.shape):
            train = table.sample(400, random_state=seed)
            test, size = table.drop(index=train.index), "all" if column else None
            fit = pcsg.learn(train, "y", max_size=size, bootstrap=0, time_limit=0.01)
            scores[seed, column] = r2_score(test["y"], fit.predict(test))
        yield "| {} | {:.3f} | {:.3f} |".format(name, *scores.mean(axis=0))
