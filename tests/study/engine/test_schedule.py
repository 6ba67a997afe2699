"""How the missing replicates are cut into tasks."""

import pytest

from pcsg_jax.study.engine.schedule import Schedule, first_block
from pcsg_jax.study.engine.worker import Task
from tests.conftest import small_study


def sizes(study, lanes):
    schedule = Schedule(lanes, None, first_block(study))
    tasks = schedule.tasks([Task(0, (0,), (0,), 0, study.replicates)])
    return [task.stop - task.start for task in tasks]


@pytest.mark.parametrize(("replicates", "expected"), [(1, [1]), (10, [3, 3, 3, 1]), (64, [16] * 4)])
def test_a_few_replicates_are_shared_between_the_lanes(replicates, expected):
    assert sizes(small_study(replicates=replicates), lanes=4) == expected


@pytest.mark.parametrize(("columns", "first"), [(100, 64), (20_000, 16)])
def test_heavy_replicates_start_in_smaller_blocks(columns, first):
    design, library = {"kind": "gaussian", "episodes": 2000}, {"agents": columns, "max_size": 1}
    study = small_study(replicates=1024, library=library, design=design)
    assert set(sizes(study, lanes=2)) == {first}
