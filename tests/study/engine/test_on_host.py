import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pcsg_jax as pcsg
from pcsg_jax.common import processes
from tests.conftest import ROOT, small_study
from tests.study.store.test_store import heed_interrupts


@pytest.mark.slow
def test_methods_on_the_host_see_the_same_replicates_and_may_raise(tmp_path):
    def touchy(X, y):
        from threadpoolctl import threadpool_info

        assert {pool["num_threads"] for pool in threadpool_info()} == {1}
        if X[0, 0]:
            raise ZeroDivisionError("too bad")
        return np.linalg.lstsq(X, y)[0]

    scaled = make_pipeline(StandardScaler(), LinearRegression())
    hosted = [touchy, LinearRegression(), scaled, Lasso(1e-4, max_iter=1)]
    study = small_study(
        replicates=30,
        methods=["ols", *map(pcsg.on_host, hosted)],
        options={"ols": {"intercept": True}, "LinearRegression": {"fit_intercept": [True, False]}},
        design={"episodes": 200},
    )
    with pytest.warns(UserWarning, match=r"touchy raised .*ZeroDivisionError: too bad"):
        result = pcsg.run_study(study, tmp_path)
    errors = result.replicates["error_l2"].to_numpy().reshape(6, 30)
    ols, touched, centred, uncentred, piped, _ = errors
    np.testing.assert_allclose([centred, piped], [ols, ols], rtol=1e-4)
    raised = np.isnan(touched)
    np.testing.assert_allclose(touched[~raised], uncentred[~raised], rtol=1e-4)
    assert result.summary["raised"].tolist() == [0, raised.sum(), 0, 0, 0, 0]
    assert result.summary["iteration_limit"].tolist() == [0, 0, 0, 0, 0, 30]

    replay = pcsg.load(tmp_path, study).replay(result.first_raised("touchy"))
    assert replay.X[0, 0] and replay.methods["touchy"].status == pcsg.Status.RAISED
    assert "ZeroDivisionError: too bad" in replay.methods["touchy"].error
    assert all(method.as_recorded for method in replay.methods.values())


def test_a_folder_knows_an_estimator_by_its_parameters():
    def identity(alpha):
        study = small_study(methods=[pcsg.on_host(Lasso(alpha), name="lasso")])
        return study.methods[0].id(study.recorded)

    assert identity(0.1) == identity(0.1) != identity(0.2)
    with pytest.raises(pcsg.InputError, match="Did you mean 'alpha'"):
        small_study(methods=[pcsg.on_host(Lasso())], options={"Lasso": {"alpah": 1}})


@pytest.mark.slow
def test_there_is_one_process_per_core_and_an_exit_counts_as_raised(monkeypatch):
    def leaves(X, y):
        if X[0, 0]:
            sys.exit(0)
        return np.zeros(X.shape[1])

    processes.end_all()
    monkeypatch.setattr("pcsg_jax.study.engine.runners.thread_count", lambda: 3)
    before, notes = set(psutil.Process().children()), []
    study = small_study(methods=[pcsg.on_host(leaves)], structure={"solve": False})
    for _ in range(2):  # each run has threads of its own
        summary = pcsg.run_study(study, report=notes.append).summary
    started = set(psutil.Process().children()) - before
    assert 1 <= sum("popen_loky" in " ".join(each.cmdline()) for each in started) <= 3
    assert summary["raised"].between(1, 299).all() and "SystemExit" in notes[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:os.fork")
def test_ctrl_c_ends_a_script_whose_estimator_hangs(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, time\n"
        "import pcsg_jax as pcsg\n"
        "from tests.conftest import small_study\n"
        "def hangs(X, y):\n"
        "    os.write(1, b'%d\\n' % os.getpid())\n"
        "    time.sleep(1000)\n"
        # While a thread loads the solver, any exec in it makes CPython forget the interrupt's code.
        "pcsg.run_study(small_study(methods=[pcsg.on_host(hangs)], structure={'solve': False}))\n"
    )
    with subprocess.Popen(
        [sys.executable, tmp_path / "script.py"],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        preexec_fn=heed_interrupts,
    ) as script:
        try:
            hung = psutil.Process(int(script.stdout.readline()))
            script.send_signal(signal.SIGINT)
            assert script.wait(120) == -signal.SIGINT
        finally:
            script.kill()
    assert not hung.is_running()
