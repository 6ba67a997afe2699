import pytest

from pcsg_jax.common import host

LIMITS = {
    "version 2, limited above the job's own group": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max\n",
        "sys/fs/cgroup/slurm/job_7/step_0/cpu.max": "max 100000\n",
        "sys/fs/cgroup/slurm/job_7/memory.max": "1048576\n",
        "sys/fs/cgroup/slurm/job_7/cpu.max": "250000 100000\n",
    },
    "version 1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/job\n4:memory:/job\n1:name=systemd:/\n",
        "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "1048576\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
        "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "150000\n",
        "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "50000\n",
    },
    "a container that sees its own group as the root": {
        "proc/self/cgroup": "0::/docker/abc\n",
        "sys/fs/cgroup/memory.max": "1048576\n",
        "sys/fs/cgroup/cpu.max": "300000 100000\n",
    },
}


@pytest.fixture(autouse=True)
def large_computer(monkeypatch, tmp_path):
    monkeypatch.setattr(host, "_ROOT", tmp_path)
    monkeypatch.setattr(host.os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)


@pytest.mark.parametrize("name", LIMITS)
def test_limits_of_a_control_group(name, tmp_path):
    for path, text in LIMITS[name].items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert (host.core_count(), host.memory_bytes()) == (3, 1 << 20)


@pytest.mark.parametrize(("granted", "cores"), [("4", 4), ("128", 64), ("0", 64), ("2(x3)", 64)])
def test_a_slurm_job_keeps_to_its_share_of_the_node(granted, cores, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", granted)
    assert host.core_count() == cores


def test_without_control_groups():
    assert host.core_count() == 64
    assert host.memory_bytes() > 1 << 28
