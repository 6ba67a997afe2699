import gc

import pytest

import pcsg_jax as pcsg
from pcsg_jax.common.garbage import collecting_rarely


@pytest.fixture(autouse=True)
def pythons_own_threshold():
    before = gc.get_threshold()
    gc.set_threshold(700)
    yield
    gc.set_threshold(*before)


def test_a_refused_study_leaves_the_collector_as_it_was():
    before = gc.get_threshold()
    with pytest.raises(pcsg.InputError):
        pcsg.run_study("study.toml")
    assert gc.get_threshold() == before


def test_overlapping_uses_leave_the_collector_as_it_was():
    before, first, second = gc.get_threshold(), collecting_rarely(), collecting_rarely()
    first.__enter__()
    second.__enter__()
    assert gc.get_threshold()[0] > before[0]
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert gc.get_threshold() == before
