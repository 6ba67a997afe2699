"""How the missing replicates are cut into tasks."""

import pytest

from pcsg_jax.study.engine.schedule import Schedule, first_block
from pcsg_jax.study.engine.worker import Task
from tests.conftest import small_study


def sizes(study, threads):
    schedule = Schedule(threads, None, first_block(study))
    tasks = schedule.tasks([Task(0, (0,), (0,), 0, study.replicates)])
    return [task.stop - task.start for task in tasks]


@pytest.mark.parametrize(("replicates", "expected"), [(1, [1]), (10, [3, 3, 3, 1]), (64, [16] * 4)])
def test_a_few_replicates_are_shared_between_the_threads(replicates, expected):
    assert sizes(small_study(replicates=replicates), threads=4) == expected


@pytest.mark.parametrize(("columns", "first"), [(100, 64), (20_000, 16)])
def test_heavy_replicates_start_in_smaller_blocks(columns, first):
    design, library = {"kind": "gaussian", "episodes": 2000}, {"agents": columns, "max_size": 1}
    study = small_study(replicates=1024, library=library, design=design)
    assert set(sizes(study, threads=2)) == {first}


@pytest.mark.parametrize("devices", [1, 2])
@pytest.mark.parametrize("limit", [64, 4096, 65_536])
@pytest.mark.parametrize("replicates", [50, 1000, 1100, 20_001, 1_000_000])
def test_an_accelerators_tasks_are_few_whole_batches(replicates, limit, devices):
    schedule = Schedule(4, None, 64, devices, lambda group: limit)
    tasks = list(schedule.tasks([Task(0, (0,), (0,), 0, replicates)]))
    (length,) = {task.length for task in tasks}
    calls = sum(-(-(task.stop - task.start) // length) for task in tasks)
    assert length <= limit and calls * length <= 1.15 * replicates
    assert devices <= calls <= -(-replicates // limit) + devices
    assert sum(task.stop - task.start for task in tasks) == replicates
