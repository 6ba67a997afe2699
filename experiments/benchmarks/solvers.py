"""`pcsg.solve` on complete games and on public instances, beside `scipy.optimize.milp`."""

import json
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csc_array

import pcsg_jax as pcsg
from experiments.benchmarks.harness import (
    Comparison,
    Side,
    Target,
    compare,
    duration,
    require,
    timed,
)
from experiments.benchmarks.peers import milp_choice
from pcsg_jax.csg.complete.distributions import DISTRIBUTIONS
from pcsg_jax.csg.game import incidence
from pcsg_jax.io.games.read import read_game

_SMALL = ("sppnw08", "sppnw12", "sppnw20", "sppnw23", "sppnw32", "sppnw41")
_SLOW = ("meteor", "sppaa06", "sppnw18", "arbitrary-100-100")
_PEER_SECONDS = 5
_EASY_PAIRS = ("workers", "micro", "uno", "sponge", "companies")
_HARD = {
    "pairs/bridges": 3867,
    "pairs/rand100-100": 24296,
    "pairs/rand200-5": 4079,
    "csg/arbitrary-100-500-0000": 7257.6108,
}
_UNSOLVED = "arbitrary-100-500"


def _agree(ours: Any, theirs: Any) -> str:
    return require(np.allclose(ours, theirs, rtol=1e-7), "same welfare")


def _milp_welfare(matrix: Any, values: Any, partition: bool) -> float:
    return float(values[milp_choice(matrix, values, partition)].sum())


def _welfare(*game: Any, **options: Any) -> float:
    best = pcsg.solve(*game, **options)
    require(best.optimal, "not proved optimal")
    return best.welfare


def _load_kernels() -> None:
    """A process that has solved games for a second has them."""
    pcsg.solve([0, 1, 1, 3], method="search")


def complete_games(rounds: int) -> Iterator[Comparison]:
    """The peer runs once, without presolve. If it is stopped early, its time is a lower bound."""
    _load_kernels()
    matrix = csc_array(np.arange(1, 1 << 14) >> np.arange(14)[:, None] & 1, dtype=float)
    options = {"mip_rel_gap": 0, "presolve": False, "time_limit": _PEER_SECONDS}
    rules = {
        "constraints": LinearConstraint(matrix, 1, 1),
        "integrality": 1,
        "bounds": Bounds(0, 1),
    }
    for name in DISTRIBUTIONS:
        table = pcsg.random_game(name, 14)
        ours = Side("ours", partial(_welfare, table))
        first_call, welfare = timed(ours)
        seconds, peer = timed(Side("`milp`", partial(milp, -table[1:], options=options, **rules)))
        if peer.success:
            agreement = _agree(welfare, -peer.fun)
        else:
            agreement = require(
                peer.x is None or -peer.fun <= welfare + 1e-6, "peer stopped unproved"
            )
        own = [timed(ours)[0] for _ in range(rounds)]
        yield Comparison(
            f"Complete, 14 agents: {name}",
            "`milp`",
            Target(50),
            own,
            [seconds] * rounds,
            first_call,
            agreement,
        )


def complete_reach() -> Iterator[str]:
    sizes = (20, 25, 27)
    yield (
        f"| Distribution | {' | '.join(f'{agents} agents' for agents in sizes)} "
        "|\n|---|---|---|---|"
    )
    for name in DISTRIBUTIONS:
        slowest = [
            max(
                timed(Side(name, partial(_welfare, pcsg.random_game(name, agents, seed))))[0]
                for seed in range(3 if agents < 27 else 1)
            )
            for agents in sizes
        ]
        yield f"| {name} | {' | '.join(map(duration, slowest))} |"


def public_files(rounds: int, folder: Path) -> Iterator[Comparison]:
    if not folder.is_dir():
        print(f"Skipped the public instances: {folder} is absent.", file=sys.stderr)
        return
    _load_kernels()
    jobs = {}
    for path in sorted(folder.glob("*.txt")):
        if not path.stem.startswith(_UNSOLVED):
            game = read_game(path)
            matrix, partition = (
                incidence(game.library).T.astype(float),
                game.rules["cover"] == "partition",
            )
            ours = partial(_welfare, game.library, game.values, **game.rules)
            jobs[path.stem.removesuffix("-0000")] = (
                ours,
                partial(_milp_welfare, matrix, game.values, partition),
            )
    for name, (ours, peer) in jobs.items():
        yield compare(
            name,
            Side("ours", ours),
            Side("`milp`", peer),
            Target(1 / 1.5),
            _agree,
            1 if name in _SLOW else 3 * rounds,
        )
    small = [jobs[name] for name in _SMALL if name in jobs]
    ours_all = Side("ours", lambda: [ours() for ours, _ in small])
    peer_all = Side("`milp`", lambda: [peer() for _, peer in small])
    yield compare("The six small OR-Library files", ours_all, peer_all, Target(3), _agree, rounds)


def pair_games(rounds: int, folder: Path) -> Iterator[Comparison]:
    """CP-Lib's easy instances, and one of 110 agents, in total. Each peer runs once."""
    paths = [folder / "pairs" / f"{name}.txt" for name in _EASY_PAIRS]
    paths.append(folder.parent / "cases" / "pairs_110.txt")
    if not all(path.exists() for path in paths):
        print(f"Skipped the pair games: {folder} lacks them.", file=sys.stderr)
        return
    games = list(map(read_game, paths))
    ours = Side("ours", lambda: [_welfare(g.library, g.values, **g.rules) for g in games])
    first_call, welfares = timed(ours)
    own = [timed(ours)[0] for _ in range(rounds)]
    for name, peer in (("loop", "a plain loop over HiGHS"), ("cp-sat", "OR-Tools CP-SAT")):
        command = [sys.executable, "-m", "experiments.benchmarks.pair_peers", name, *paths]
        found, seconds = zip(*json.loads(subprocess.check_output(command)), strict=True)
        _agree(welfares, [theirs or own for theirs, own in zip(found, welfares, strict=True)])
        agreement = "same welfare" + f"; {found.count(None)} stopped unproved" * (None in found)
        theirs = [sum(seconds)] * rounds
        yield Comparison("Six pair games", peer, Target(3), own, theirs, first_call, agreement)


def hard_games(folder: Path) -> Iterator[str]:
    yield "| Instance | Limit | Took | Welfare | Of the best known | Bound |\n" + "|---" * 6 + "|"
    for name, known, limit in [
        *((*each, 2) for each in _HARD.items()),
        ("pairs/bridges", 3867, 60),
    ]:
        game = read_game(folder / f"{name}.txt")
        solve = partial(pcsg.solve, game.library, game.values, time_limit=limit, **game.rules)
        seconds, best = timed(Side("ours", solve))
        figures = f"{best.welfare:.6g} | {best.welfare / known:.2%} | {best.bound:.6g}"
        yield f"| {Path(name).name} | {limit} s | {duration(seconds)} | {figures} |"
