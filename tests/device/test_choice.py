import threading
from types import SimpleNamespace

import jax
import pytest

import pcsg_jax as pcsg
from pcsg_jax.common.host import core_count
from pcsg_jax.device import choice, pool, sizing
from tests.conftest import small_study

on_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")


class Card:
    platform, device_kind = "gpu", "Test Card"

    def memory_stats(self):
        return {"bytes_limit": 9 << 30, "bytes_in_use": 1 << 30}


@pytest.fixture
def two_cards(monkeypatch):
    cards = [Card(), Card()]
    for module in choice, pool:
        monkeypatch.setattr(module, "current_device", lambda: cards[0])
        monkeypatch.setattr(module, "devices", lambda: cards)
        monkeypatch.setattr(module, "core_count", lambda: 16)
    return cards


@on_cpu
def test_a_study_says_where_it_runs_and_can_insist(capsys):
    result = pcsg.run_study(small_study(), device="cpu", progress=True)
    assert f"Running on the CPU, with {core_count()} core" in capsys.readouterr().err
    assert result.manifest.environments[0]["cores"] == core_count()
    with pytest.raises(pcsg.InputError, match="A GPU was asked for, but JAX finds none"):
        pcsg.run_study(small_study(), device="gpu")
    with pytest.raises(pcsg.InputError, match="Did you mean 'gpu'"):
        pcsg.run_study(small_study(), device="gpus")


@on_cpu
def test_an_idle_gpu_is_mentioned_once_unless_the_cpu_was_chosen(monkeypatch):
    monkeypatch.setattr(choice, "has_nvidia_driver", lambda: True)
    monkeypatch.setattr(choice, "_has_warned", False)
    said = []
    pcsg.run_study(small_study(), device="cpu", report=said.append)
    assert not said
    settings = SimpleNamespace(values={"jax_platforms": None, "jax_default_device": None})
    monkeypatch.setattr(choice, "jax", SimpleNamespace(config=settings))
    for _ in range(2):
        pcsg.run_study(small_study(), report=said.append)
    assert len(said) == 1 and "jax[cuda13]" in said[0]


def test_workers_share_a_gpus_memory(two_cards, monkeypatch):
    wanted = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "XLA_CLIENT_MEM_FRACTION": "0.2500"}
    assert choice.worker_environment(5) == wanted
    monkeypatch.setenv("XLA_PYTHON_CLIENT_MEM_FRACTION", "0.1")
    assert "XLA_CLIENT_MEM_FRACTION" not in choice.worker_environment(5)


def test_every_core_solves_while_two_batches_fit_a_cards_free_memory(two_cards):
    assert choice.describe_hardware().startswith("2 × Test Card, with 16 cores")
    assert pool.thread_count() == 18
    turn = pool.device_slot(two_cards[0])
    assert isinstance(turn, threading.Semaphore)
    assert [turn.acquire(blocking=False) for _ in range(3)] == [True, True, False]
    size = sizing.batch_size(two_cards[0], 1000, 1_000_000)
    assert 2 * size * sizing.accelerator_bytes(1000, 1_000_000) in range(4 << 30, 8 << 30)
