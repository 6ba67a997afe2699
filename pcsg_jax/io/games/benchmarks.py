"""The formats of the field's benchmark libraries."""

from typing import Any

import numpy as np

from pcsg_jax.common.errors import InputError, listing, quoted
from pcsg_jax.csg.matrix import game_of
from pcsg_jax.io.games.file import GameFile
from pcsg_jax.model.library import Library, agent_names

_LARGEST_COUNT = 10**12


def _number(token: str, kind: type, place: str) -> Any:
    try:
        number = kind(token)
    except ValueError:
        noun = "whole number" if kind is int else "number"
        raise InputError(f"{place}: {quoted(token)} is not a {noun}.") from None
    if kind is int and abs(number) > _LARGEST_COUNT:
        raise InputError(f"{place}: {quoted(token)} is too large to count agents or coalitions.")
    return number


def _library(agents: range, groups: list[list[int]], noun: str) -> Library:
    for position, group in enumerate(groups, 1):
        if not group:
            raise InputError(f"{noun} {position} is empty; every coalition needs a member.")
        if min(group) < agents.start or max(group) >= agents.stop:
            raise InputError(
                f"{noun} {position} has the members {listing(group)}, but they are numbered from "
                f"{agents.start} to {agents.stop - 1}."
            )
    agent_names(len(agents))
    members = np.array([agent - agents.start for group in groups for agent in group], np.int64)
    return Library.from_sizes(agents, [len(group) for group in groups], members)


def from_or_library(text: str) -> GameFile:
    tokens = text.split()
    if len(tokens) < 2:
        raise InputError("the file must start with the numbers of agents and coalitions.")
    agents, count = (_number(token, int, "The header") for token in tokens[:2])
    groups, costs, position = [], [], 2
    for ordinal in range(1, count + 1):
        place = f"Coalition {ordinal}"
        size = (
            _number(tokens[position + 1], int, place) if position + 1 < len(tokens) else len(tokens)
        )
        if size < 0 or position + 2 + size > len(tokens):
            raise InputError(
                f"the file is truncated: it ends in coalition {ordinal:,} of {count:,}."
            )
        costs.append(_number(tokens[position], float, place))
        groups.append(
            [_number(token, int, place) for token in tokens[position + 2 : position + 2 + size]]
        )
        position += 2 + size
    if position < len(tokens):
        raise InputError(f"numbers follow the {count:,} coalitions that the header announces.")
    library = _library(range(1, agents + 1), groups, "Coalition")
    return GameFile(library, 0.0 - np.array(costs), "orlib", {"cover": "partition"})


def from_cats(text: str) -> GameFile:
    header, groups, prices = {"dummy": 0}, [], []
    for number, line in enumerate(text.split("\n"), 1):
        tokens, place = line.partition("%")[0].split(), f"Line {number}"
        if len(tokens) == 2 and tokens[0].lower() in ("goods", "bids", "dummy"):
            header[tokens[0].lower()] = _number(tokens[1], int, place)
        elif tokens and (tokens[-1] != "#" or len(tokens) < 3):
            raise InputError(
                f"{place}: a bid must read 'id price good... #'. Is the file truncated?"
            )
        elif tokens:
            prices.append(_number(tokens[1], float, place))
            groups.append([_number(token, int, place) for token in tokens[2:-1]])
    for key in {"goods", "bids"}.difference(header):
        raise InputError(f"the header line {key!r} is missing. Is the file truncated?")
    if len(groups) != header["bids"]:
        raise InputError(
            f"the header announces {header['bids']:,} bids, but there are {len(groups):,}. "
            "Is the file truncated?"
        )
    library = _library(range(header["goods"] + header["dummy"]), groups, "Bid")
    return GameFile(library, np.array(prices), "cats", {"cover": "packing"})


def _numbers(tokens: list[str]) -> Any:
    try:
        return np.array(tokens, float)
    except ValueError:
        return np.array([_number(token, float, "A value") for token in tokens])


def from_cp_lib(text: str) -> GameFile:
    first, *tokens = text.split() or [""]
    agents = _number(first, int, "The header")
    if agents < 1 or len(tokens) != agents * (agents - 1) // 2:
        raise InputError(
            f"{agents:,} agents have {agents * (agents - 1) // 2:,} pairs, but there are "
            f"{len(tokens):,} values. Is the file truncated?"
        )
    game = game_of(range(1, agents + 1), np.zeros(agents), _numbers(tokens))
    return GameFile(*game, "cplib", {"cover": "partition", "rule": "contained"})


def from_packing(text: str) -> GameFile:
    tokens = text.split()
    if len(tokens) < 2:
        raise InputError("the file must start with the numbers of agents and coalitions.")
    agents, count = (_number(token, int, "The header") for token in tokens[:2])
    if min(agents, count) < 1 or 2 + count + agents > len(tokens):
        raise InputError(
            f"it is too short for {agents:,} agents and {count:,} coalitions. Is it truncated?"
        )
    groups, position = [set[int]() for _ in range(count)], 2 + count
    for agent in range(1, agents + 1):
        place = f"Agent {agent}"
        size = _number(tokens[position], int, place) if position < len(tokens) else -1
        if size < 0 or position + 1 + size > len(tokens):
            raise InputError(f"the file is truncated: it ends at agent {agent:,} of {agents:,}.")
        for token in tokens[position + 1 : position + 1 + size]:
            if not 1 <= (holder := _number(token, int, place)) <= count:
                raise InputError(
                    f"{place} is in coalition {holder}, but they run from 1 to {count}."
                )
            groups[holder - 1].add(agent)
        position += 1 + size
    if position < len(tokens):
        raise InputError(f"numbers follow the {agents:,} agents that the header announces.")
    # A coalition in no row is free to take, and counts in published optima. It gets an agent.
    free = [group for group in groups if not group]
    for agent, group in enumerate(free, agents + 1):
        group.add(agent)
    notes = [
        f"{len(free):,} coalition(s) hold no agent; each got one, from number {agents + 1} on."
    ]
    library = _library(range(1, agents + len(free) + 1), list(map(sorted, groups)), "Coalition")
    values = _numbers(tokens[2 : 2 + count])
    return GameFile(library, values, "packing", {"cover": "packing"}, notes * bool(free))
