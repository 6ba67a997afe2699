import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

import pcsg_jax as pcsg
from pcsg_jax.study.engine.runners import open_runner
from pcsg_jax.study.store.manifest import Manifest
from tests.conftest import ROOT, small_study

pytestmark = pytest.mark.slow


def test_a_cluster_matches_a_local_run_even_if_a_worker_dies(tmp_path):
    study, killed = small_study(replicates=4000), []
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        victim = min(client.run(os.getpid).values())

        def kill_midway():
            for _ in range(20_000):
                if (stored := len(list(tmp_path.glob("replicates/*")))) >= 40:
                    os.kill(victim, signal.SIGKILL)
                    return killed.append(stored)
                time.sleep(0.01)
            return None

        threading.Thread(target=kill_midway, daemon=True).start()
        result = pcsg.run_study(study, tmp_path, scheduler=cluster.scheduler_address, block_size=32)
        again = pcsg.run_study(small_study(), client=client, block_size=32)
        assert client.status == "running"
    assert killed[0] < len(list(tmp_path.glob("replicates/*")))
    pd.testing.assert_frame_equal(result.summary, pcsg.run_study(study).summary, check_exact=True)
    pd.testing.assert_frame_equal(again.summary, pcsg.run_study(small_study()).summary)


def test_local_workers_listen_on_loopback_only():
    study = small_study()
    with open_runner(study, Manifest.of(study, "float32"), None, 1, None, None, print):
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        hosts = {c.laddr.ip for p in processes for c in p.net_connections() if c.status == "LISTEN"}
    assert hosts == {"127.0.0.1"}


def test_a_local_worker_that_does_not_close_is_killed():
    study, before = small_study(), psutil.Process().children()
    with open_runner(study, Manifest.of(study, "float32"), None, 1, None, None, print):
        started = set(psutil.Process().children()) - set(before)
        (worker,) = (each for each in started if "popen_loky" in " ".join(each.cmdline()))
        worker.suspend()
    assert not worker.is_running()


def test_local_workers_need_no_main_guard_and_leave_the_environment_alone(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os\n"
        "import pcsg_jax as pcsg\n"
        "from tests.conftest import small_study\n"
        "study = small_study()\n"
        "before = dict(os.environ)\n"
        "result = pcsg.run_study(study, 'out', workers=1)\n"
        "print(result.finished, before.items() ^ dict(os.environ).items())\n"
    )
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "True set()\n", done.stderr


def test_workers_and_a_scheduler_exclude_each_other():
    with pytest.raises(pcsg.InputError, match="either"):
        pcsg.run_study(small_study(), workers=2, scheduler="tcp://127.0.0.1:1")


def test_two_threads_of_a_worker_keep_their_warnings_apart():
    def warns_if_active(X, y):
        time.sleep(0.001)
        if X[0, 0]:
            warnings.warn("not yet", type("ConvergenceWarning", (UserWarning,), {}), stacklevel=1)
        time.sleep(0.001)
        return np.full(X.shape[1], X[0, 0])

    study = small_study(methods=[pcsg.on_host(warns_if_active)], structure={"solve": False})
    settings = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        rows = pcsg.run_study(study, client=client, block_size=20, report=print).replicates
    assert 0 < (rows["null_estimate"] == 1).sum() < len(rows)
    assert np.array_equal(rows["status"] == "iteration_limit", rows["null_estimate"] == 1)
