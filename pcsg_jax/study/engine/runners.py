"""Where tasks run: on this computer's cores or devices, or on a Dask cluster."""

import contextlib
import itertools
import logging
import os
import pickle
import queue
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import pcsg_jax
from pcsg_jax.common.errors import InputError
from pcsg_jax.common.processes import start_method
from pcsg_jax.common.user_code import forget_traces, pickled_as_it_is
from pcsg_jax.device.choice import (
    describe_hardware,
    on_device,
    warn_of_idle_gpu,
    worker_environment,
)
from pcsg_jax.device.pool import (
    current_device,
    devices,
    limit_native_threads,
    run_unordered,
    thread_count,
)
from pcsg_jax.study.engine.schedule import Schedule, first_block
from pcsg_jax.study.engine.worker import Task, TaskResult, Worker
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.manifest import Manifest

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 20
_TASKS_PER_THREAD = 2
_WAKE_SECONDS = 0.2


class Runner(NamedTuple):
    run: Callable[[Iterable[Task]], Iterator[TaskResult]]
    threads: int
    hardware: str
    prepare: Callable[[list[Task]], None] = lambda work: None
    devices: int = 1
    batch_limit: Callable[[int], int] = lambda group: 0

    def schedule(self, study: Study, block_size: int | None) -> Schedule:
        first = first_block(study)
        return Schedule(self.threads, block_size, first, self.devices, self.batch_limit)


@contextlib.contextmanager
def open_runner(
    study: Study,
    manifest: Manifest,
    block_size: int | None,
    workers: int | None,
    scheduler: Any,
    device: str | None,
    report: Callable[[str], None],
    check: Callable[[], None] = lambda: None,
) -> Iterator[Runner]:
    """`scheduler` is an address or a `Client`, which stays open. `check` may end any wait."""
    with contextlib.ExitStack() as stack:
        if scheduler is None:  # a cluster's workers may have a GPU that this computer lacks
            stack.enter_context(on_device(device))
            warn_of_idle_gpu(report)
        if workers is None and scheduler is None:
            threads = thread_count()
            worker = Worker(study, manifest, block_size, threads)

            def prepare(work: list[Task]) -> None:
                list(run_unordered(worker.prepare, [work], 1, check))

            run = partial(run_unordered, worker, check=check)
            yield Runner(
                run, threads, describe_hardware(), prepare, len(devices()), worker.batch_limit
            )
            return
        client = stack.enter_context(connected(workers, scheduler))
        if not client.nthreads():
            report("The cluster has no worker yet; waiting for one.")
        while not client.nthreads():
            check()
            time.sleep(_WAKE_SECONDS)
        # As a task rather than scattered data, the job outlives any worker that holds it.
        settings = pickled_as_it_is((study, manifest, block_size)), device, pcsg_jax.__version__
        job = client.submit(_Job, *settings, key=f"job-{uuid.uuid4().hex}")
        by_worker = client.nthreads()
        threads, place = sum(by_worker.values()), describe_hardware() if workers else "a cluster"
        hardware = f"{place}: {len(by_worker)} worker(s) of {threads} thread(s) in all"
        run = partial(_run_on_cluster, client, job, check)
        yield Runner(run, threads, hardware, devices=len(by_worker))


@contextlib.contextmanager
def connected(workers: int | None, scheduler: Any) -> Iterator[Any]:
    if workers is not None and (scheduler is not None or workers < 1):
        raise InputError("Give either a number of workers, at least 1, or a scheduler.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("Clusters need the extra `cluster`: pip install '.[cluster]'.") from None
    if isinstance(scheduler, Client):
        yield scheduler
        return
    with contextlib.ExitStack() as stack:
        if workers is not None:
            scheduler = stack.enter_context(_local_cluster(workers))
        try:
            client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach the scheduler at {scheduler}: {error}") from None
        yield stack.enter_context(client)


@contextlib.contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    import dask
    from distributed import LocalCluster

    starting = dask.config.set({"distributed.worker.multiprocessing-method": start_method()})
    # Dask sets its workers' variables in this process, whenever it starts one.
    limits = dask.config.get("distributed.nanny.pre-spawn-environ")
    names = ["PYTHONHASHSEED", "__DASK_PARENT_PID", *limits]
    before = {name: os.environ.get(name) for name in names}
    try:
        with (
            starting,
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                worker_dashboard_address=None,
                memory_limit=None,
                env=worker_environment(workers),
                silence_logs=logging.ERROR,
            ) as cluster,
        ):
            yield cluster
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _run_on_cluster(
    client: Any, job: Any, check: Callable[[], None], tasks: Iterable[Task]
) -> Iterator[TaskResult]:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    waiting, finished = iter(tasks), queue.SimpleQueue[Any]()
    held: set[Any] = set()
    try:
        for done in itertools.count():
            if done % 16 == 0:  # workers may have come or gone
                most = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1)
            for task in itertools.islice(waiting, max(most - len(held), 0)):
                future = client.submit(_run_task, job, *task, pure=False)
                held.add(future)
                future.add_done_callback(finished.put)
            if not held:
                return
            check()
            try:
                future = finished.get(timeout=_WAKE_SECONDS)
            except queue.Empty:
                continue
            held.remove(future)
            yield future.result()
    except (KilledWorker, CancelledError, OSError) as error:
        raise InputError(
            f"The cluster failed ({error}). Finished blocks are safe; the same command resumes."
        ) from None
    finally:
        for future in held:
            future.release()


class _Job:
    """Made on one worker and copied to the others, each of which then builds its own engine."""

    def __init__(self, arguments: bytes, device: str | None, version: str) -> None:
        self.arguments, self.device, self.version = arguments, device, version
        self.id = uuid.uuid4()


_latest: dict[uuid.UUID, Worker] = {}
_latest_lock = threading.Lock()


def _run_task(job: _Job, *task: Any) -> TaskResult:
    from distributed import get_worker

    if job.version != pcsg_jax.__version__:
        raise InputError(
            f"A worker has pcsg-jax {pcsg_jax.__version__}, and the client {job.version}."
        )
    with _latest_lock:
        if job.id not in _latest:
            _latest.clear()
            forget_traces()
            study, manifest, block_size = pickle.loads(job.arguments)
            _latest[job.id] = Worker(study, manifest, block_size, get_worker().state.nthreads)
            limit_native_threads()
        worker = _latest[job.id]
    name = get_worker().name  # local workers are numbered, and take the GPUs in turn
    with on_device(job.device or current_device().platform, name if isinstance(name, int) else 0):
        return worker(Task(*task))
