"""Does `learn` predict well, is its uncertainty honest, and do its proposals help?"""

import itertools
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pcsg_jax as pcsg
from experiments.benchmarks.harness import duration
from experiments.benchmarks.scaling import in_fresh_process

_SEEDS = 50
_CALIBRATION_LOGS = 150
_LANDSCAPES = "Poelwijk2019", "Phillips2021_CR6261_h1"
_SPLITS, _SUBSAMPLES = 10, 25


def _public_logs(folder: Path) -> dict[str, pd.DataFrame]:
    """Each as a 0/1 column per agent, and `y`."""
    if not folder.is_dir():
        return {}
    parts = [pd.read_csv(folder / f"pyoverdine_{part}.csv") for part in ("train", "test")]
    pyoverdine = [
        f.filter(like="sp_").assign(y=f.filter(like="function").mean(axis=1)) for f in parts
    ]
    files = {"butyrate": "butyrate_Clark2021", "starch": "amyl_Sanchez-Gorostiaga2019"}
    logs = {name: pd.read_csv(folder / f"{file}.csv") for name, file in files.items()}
    logs = {name: log.rename(columns={"function": "y"}) for name, log in logs.items()}
    return logs | {"pyoverdine": pd.concat(pyoverdine, ignore_index=True)}


def _simulated(agents: int, size: int, episodes: int, spread: float, synergies: int) -> Any:
    """Groups of a size, singles of a spread, and synergies of 2 or so, under a noise of 1."""
    random = np.random.default_rng(0)
    present = random.random((episodes, agents)).argsort() < size
    y = present @ random.normal(0, spread, agents) + random.normal(size=episodes)
    for _ in range(synergies):
        y += random.uniform(1.5, 2.5) * present[:, random.choice(agents, 2, replace=False)].all(
            axis=1
        )
    return pd.DataFrame(present.astype(np.int8)).add_prefix("p").assign(y=y)


def interacting(
    agents: int, size: int, episodes: int, singles: float, pairs: float, share: float, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Different groups of one size, under a noise of 1; and up to 2,000 others to test on.

    The singles, and this share of the pairs, have normal values with the given spreads.
    """
    random = np.random.default_rng(seed)
    present = random.permutation(np.unique(random.random((4000, agents)).argsort() < size, axis=0))
    present = present[: episodes + 2000].astype(np.int8)
    values = random.normal(0, pairs, (agents, agents)) * (random.random((agents, agents)) < share)
    y = present @ random.normal(0, singles, agents) + random.normal(size=len(present))
    y += np.sum(present @ np.triu(values, 1) * present, axis=1)
    log = pd.DataFrame(present).add_prefix("p").assign(y=y)
    return log[:episodes], log[episodes:]


def baseline_splits(folder: Path) -> Iterator[tuple[str, list[tuple[Any, Any]]]]:
    """Each log's five splits into rows to learn from and rows to test on. Repeats stay together."""
    from sklearn.model_selection import GroupKFold

    for name, log in _public_logs(folder / "logs").items():
        groups = log.groupby(list(log.columns.drop("y"))).ngroup()
        folds = GroupKFold(5, shuffle=True, random_state=0).split(log, groups=groups)
        yield name, [(log.iloc[train], log.iloc[test]) for train, test in folds]
    tables = landscape_tables(folder / "landscapes")
    for (name, table), rows in itertools.product(tables, (50, 200)):
        shuffled = (table.sample(frac=1, random_state=seed) for seed in range(5))
        yield f"{name}, {rows} rows", [(each[:rows], each[rows:]) for each in shuffled]
    for kind, (agents, size, episodes, *values) in [
        ("many pairs", (10, 3, 80, 1, 1, 1)),
        ("many pairs", (14, 4, 100, 0.5, 0.5, 1)),
        ("many pairs", (20, 3, 400, 0.5, 0.7, 1)),
        ("many pairs", (20, 5, 150, 1, 0.4, 1)),
        ("many pairs", (50, 4, 900, 0.3, 0.5, 1)),
        ("a fifth of the pairs", (16, 4, 150, 0.5, 1.5, 0.2)),
        ("a few pairs", (14, 6, 200, 0, 2, 0.05)),
        ("singles only", (40, 5, 600, 0.2, 0, 0)),
        ("noise", (14, 6, 200, 0, 0, 0)),
    ]:
        splits = [interacting(agents, size, episodes, *values, seed) for seed in range(5)]
        yield f"{episodes:,} of {size} among {agents}: {kind}", splits


def baseline_scores(train: pd.DataFrame, test: pd.DataFrame) -> list[float]:
    """R² of scikit-learn's ridge and Lasso, on singles and pairs."""
    from sklearn.linear_model import LassoCV, RidgeCV
    from sklearn.preprocessing import PolynomialFeatures

    pairs = PolynomialFeatures(2, interaction_only=True, include_bias=False)
    X, new = (pairs.fit_transform(each.drop(columns="y")) for each in (train, test))
    with warnings.catch_warnings(action="ignore"):
        models = RidgeCV(np.geomspace(1e-2, 1e4, 25)), LassoCV(eps=1e-3 if len(X) < 500 else 1e-2)
        return [model.fit(X, train["y"]).score(new, test["y"]) for model in models]


def against_ridge(folder: Path) -> Iterator[str]:
    """R² on the rows left out, as a mean over the splits."""
    from sklearn.metrics import r2_score

    def scores(train: pd.DataFrame, test: pd.DataFrame) -> list[float]:
        learned = pcsg.learn(train, "y", bootstrap=0, time_limit=0.01)
        ours = r2_score(test["y"], learned.predict(test))
        return [learned.r2, ours, *baseline_scores(train, test)]

    yield "| Log | R² shown | `learn` | `RidgeCV` | `LassoCV` | Within 0.03 |\n" + "|---" * 6 + "|"
    for name, splits in baseline_splits(folder):
        means = np.mean([scores(*split) for split in splits], axis=0)
        figures = " | ".join(f"{each:.3f}" for each in means)
        yield f"| {name} | {figures} | {'yes' if means[1] >= max(means[2:]) - 0.03 else 'NO'} |"


def landscape_tables(folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each as a 0/1 column per agent, and `y`."""
    for name in _LANDSCAPES if folder.is_dir() else ():
        table = pd.read_csv(folder / f"{name}.csv").dropna()
        yield name.partition("2")[0], table.filter(like="pos").assign(y=table["fitness"])


def landscapes(folder: Path) -> Iterator[str]:
    """R² on the rows left out, as a mean over random splits."""
    from sklearn.linear_model import LassoCV
    from sklearn.metrics import r2_score
    from sklearn.preprocessing import PolynomialFeatures

    def scores(train: pd.DataFrame, test: pd.DataFrame) -> list[float]:
        X = test.drop(columns="y")
        sizes = [{}, *({"max_size": size} for size in (2, 3, 4))]
        options = [*sizes, {"library": pcsg.Library.up_to_size(X.columns, 2)}]
        fits = [pcsg.learn(train, "y", bootstrap=0, time_limit=0.01, **each) for each in options]
        signs = PolynomialFeatures(3, interaction_only=True, include_bias=False)
        with warnings.catch_warnings(action="ignore"):
            lasso = LassoCV().fit(signs.fit_transform(2 * train[X.columns] - 1), train["y"])
        predictions = [*(fit.predict(X) for fit in fits), lasso.predict(signs.transform(2 * X - 1))]
        return [fits[0].r2, *(r2_score(test["y"], each) for each in predictions)]

    if not folder.is_dir():
        yield f"Skipped the landscapes: {folder} is absent."
        return
    yield (
        "| Landscape | T | R² shown | Default | `--max-size` 2 | 3 | 4 | 0/1 pairs | `LassoCV` "
        "| Targets met |\n|---|---|---|---|---|---|---|---|---|---|"
    )
    for (name, table), rows in itertools.product(landscape_tables(folder), (100, 400)):
        splits = (table.sample(frac=1, random_state=seed) for seed in range(_SPLITS))
        means = np.mean([scores(each[:rows], each[rows:]) for each in splits], axis=0)
        _, default, pairs, *larger, plain, lasso = means
        is_met = default >= max(plain, lasso) - 0.02 and min(larger) >= max(pairs, plain) - 0.05
        figures = " | ".join(f"{each:.3f}" for each in means)
        yield f"| {name} | {rows} | {figures} | {'yes' if is_met else 'NO'} |"


def best_team_coverage(folder: Path) -> Iterator[str]:
    """How often the interval holds the payoff that the whole table has for the advised team."""
    if not folder.is_dir():
        yield f"Skipped the best team's coverage: {folder} is absent."
        return
    yield (
        "| Landscape | T | Subsamples with a known answer | Covered | Mean width | At least 85% |\n"
        "|---|---|---|---|---|---|"
    )
    for (name, table), rows in itertools.product(landscape_tables(folder), (50, 100, 400)):
        agents, covered, widths = table.columns[:-1], [], []
        truth = {frozenset(agents[row[:-1] > 0]): row[-1] for row in table.to_numpy()}
        for seed in range(_SUBSAMPLES):
            subsample = table.sample(rows, random_state=1000 + seed)
            best = pcsg.learn(subsample, "y", bootstrap=0, time_limit=1).best_team
            if best and (payoff := truth.get(frozenset(best.members))) is not None:
                covered.append(best.low <= payoff <= best.high)
                widths.append(best.high - best.low)
        figures = (
            f"{len(covered)} of {_SUBSAMPLES} | {np.mean(covered):.0%} | {np.mean(widths):.2f}"
        )
        yield f"| {name} | {rows} | {figures} | {'yes' if np.mean(covered) >= 0.85 else 'NO'} |"


def calibration() -> Iterator[str]:
    """Logs of 30 to 120 episodes, with σ from 0.2 to 1; 3 of 28 coalitions are worth ±0.5 to 2."""
    library, random = pcsg.Library.up_to_size(list("abcdefg"), 2), np.random.default_rng(0)
    said: dict[str, list[Any]] = {"posterior": [], "bootstrap": []}
    for _ in range(_CALIBRATION_LOGS):
        log = pd.DataFrame(
            random.integers(2, size=(random.integers(30, 121), 7)), columns=library.agents
        )
        true = [library[j] for j in random.choice(len(library), 3, replace=False)]
        truth = dict(
            zip(true, random.uniform(0.5, 2, 3) * random.choice([-1, 1, 1], 3), strict=True)
        )
        signal = sum(value * log[list(members)].all(axis=1) for members, value in truth.items())
        log["y"] = signal + random.uniform(0.2, 1) * random.normal(size=len(log))
        for source, claims in said.items():
            learned = pcsg.learn(log, "y", bootstrap=200 if source == "bootstrap" else None)
            if learned.reliable:
                best = pcsg.solve(
                    truth, rule="contained", team_size=learned.rules.team_size
                ).welfare
                earned = sum(v for c, v in truth.items() for t in learned.structure if {*c} <= {*t})
                chosen = learned.coalitions
                errors = (chosen["selected"] - chosen["members"].map(truth.__contains__)) ** 2
                claims.append((learned.stays_best, earned > best - 1e-9, errors.mean()))
    yield (
        "| Source | Logs with advice | Mean `stays_best` | Share that were best | Its Brier score "
        "| That of `selected` |\n|---|---|---|---|---|---|"
    )
    for source, claims in said.items():
        claimed, true, errors = np.array(claims).T
        figures = claimed.mean(), true.mean(), np.mean((claimed - true) ** 2), np.nanmean(errors)
        yield f"| {source} | {len(claims)} | {' | '.join(f'{each:.3f}' for each in figures)} |"


def _league(clubs: int = 30, players: int = 460, stints: int = 6200, transfers: int = 40) -> Any:
    """Lineups of 5 within clubs. Some play far more than others, and some miss many games."""
    random = np.random.default_rng(0)
    first, skill = np.arange(players) % clubs, random.normal(0, 0.08, players)
    second, moves = first.copy(), random.uniform(0.3, 0.7, players)
    second[random.choice(players, transfers, replace=False)] = random.integers(
        clubs, size=transfers
    )
    usage, injured = random.lognormal(0, 0.9, players), random.uniform(-0.6, 1, players)
    rows = []
    for club, day in zip(np.arange(stints) % clubs, random.random(stints), strict=True):
        is_fit = (day < injured) | (day > injured + 0.3)
        chances = usage * (np.where(day < moves, first, second) == club) * (is_fit + 1e-6)
        lineup = np.sort(random.choice(players, 5, replace=False, p=chances / chances.sum()))
        minutes = round(random.lognormal(1.8, 1), 1) + 0.5
        points = round(minutes * skill[lineup].sum() + 1.6 * minutes**0.5 * random.normal())
        rows.append(("+".join(f"p{player}" for player in lineup), minutes, points))
    return pd.DataFrame(rows, columns=["lineup", "minutes", "y"])


def _timed(path: Path, exposure: str | None) -> tuple[str, float, float]:
    began, cpu = time.perf_counter(), time.process_time()
    learned = pcsg.learn(path, "y", exposure=exposure)
    cut = [note for note in learned.notes if "draws" in note] or ["All draws were solved."]
    found = f"{len(learned.clubs)} clubs, {len(learned.structure)} teams. {' '.join(cut)}"
    return found, time.perf_counter() - began, time.process_time() - cpu


def lineups() -> Iterator[str]:
    """Each at the defaults, in a new process."""
    log = _simulated(500, 5, 12_000, 0.12, 0)
    teams = ["+".join(log.columns[:-1][row]) for row in log.to_numpy()[:, :-1] > 0]
    logs = {
        "6,200 of 5 among 460 in 30 clubs, with exposure (limit: 45 s)": (_league(), "minutes"),
        "12,000 of 5 among 500": (pd.DataFrame({"lineup": teams, "y": log["y"]}), None),
    }
    yield "| Lineups | Time | CPU time | Peak memory | Found |\n|---|---|---|---|---|"
    for name, (frame, exposure) in logs.items():
        with tempfile.TemporaryDirectory() as folder:
            frame.to_csv(path := Path(folder, "log.csv"), index=False)
            (found, seconds, cpu), peak = in_fresh_process(_timed, path, exposure)
        yield f"| {name} | {duration(seconds)} | {duration(cpu)} | {peak} | {found} |"


def picks(folder: Path) -> Iterator[str]:
    """A third of the groups are held out. Of the rest, some are known, and two batches picked."""
    yield (
        "| Log | Known, and picked | Measure | Picked by `next` | At random | Difference |\n"
        "|---|---|---|---|---|---|"
    )
    logs = _public_logs(folder)
    for name, first, batch in [("pyoverdine", 15, 10), ("butyrate", 40, 20)] * bool(logs):
        groups = logs[name].groupby(list(logs[name].columns[:-1]), as_index=False).mean()
        with warnings.catch_warnings(action="ignore"):
            scores = np.array([_pick(groups, first, batch, seed) for seed in range(_SEEDS)])
        measures = "held-out RMSE", "payoff of the held-out group predicted best"
        for measure, (chosen, plain) in zip(measures, scores.T, strict=True):
            reach = 1.96 * np.std(chosen - plain, ddof=1) / _SEEDS**0.5
            figures = f"{chosen.mean():.2f} | {plain.mean():.2f} | {np.mean(chosen - plain):+.2f}"
            yield f"| {name} | {first} and {2 * batch} | {measure} | {figures} ± {reach:.2f} |"


def _pick(groups: pd.DataFrame, first: int, batch: int, seed: int) -> list[list[float]]:
    groups = groups.sample(frac=1, random_state=seed).reset_index(drop=True)
    held, pool = groups[: len(groups) // 3], groups[len(groups) // 3 :]

    def learn(rows: pd.DataFrame) -> Any:
        return pcsg.learn(rows, "y", bootstrap=0, folds=5, seed=seed, time_limit=0.01)

    def scores(rows: pd.DataFrame) -> list[float]:
        predicted = learn(rows).predict(held)
        best = held["y"][predicted >= predicted.max() - 1e-9].mean()
        return [np.sqrt(np.mean((predicted - held["y"]) ** 2)), best]

    known = pool[:first]
    for _ in range(2):
        hidden = pool.drop(known.index)
        picked = learn(known).next(batch, among=hidden.drop(columns="y")).index
        known = pd.concat([known, hidden.iloc[picked]])
    return [scores(known), scores(pool[: len(known)])]


def pyoverdine(folder: Path) -> Iterator[str]:
    """Díaz-Colunga et al. (2024), with their own split; repeats are averaged."""
    from sklearn.linear_model import LassoCV

    if not folder.is_dir():
        yield f"Skipped pyoverdine: {folder} is absent."
        return
    frames = [pd.read_csv(folder / f"pyoverdine_{part}.csv") for part in ("train", "test")]
    train, test = (
        f.filter(like="sp_").assign(y=f.filter(like="function").mean(axis=1)) for f in frames
    )
    library = pcsg.Library.up_to_size(train.columns[:-1], 2)
    X, held_out = (
        np.column_stack([f[list(c)].all(axis=1) for c in library]) * 1.0 for f in (train, test)
    )
    lasso = LassoCV().fit(X, train["y"])
    rows = {"scikit-learn `LassoCV`": (lasso.predict(held_out), np.count_nonzero(lasso.coef_))}
    for method in ("bayes", "bgcp", "fista"):
        learned = pcsg.learn(train, "y", method=method, bootstrap=0)
        rows[f"`{method}`"] = learned.predict(test), len(learned.coalitions)
    rows["the training mean"] = train["y"].mean(), 0
    yield "| Method | Test RMSE | Coalitions |\n|---|---|---|"
    for name, (predicted, size) in rows.items():
        yield f"| {name} | {np.sqrt(np.mean((predicted - test['y']) ** 2)):.2f} | {size} |"
