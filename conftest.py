"""The tests spend most of their time compiling, so they compile lightly and share the results.

A test that runs many replicates asks for the fixture `optimized`, and gets the code that users do.
"""

import gc
import os
from importlib.metadata import version
from pathlib import Path

_CACHE = Path(__file__).parent / ".pytest_cache"

os.environ.setdefault("PCSG_CACHE", str(_CACHE / "pcsg"))
os.environ.setdefault("NUMBA_CACHE_DIR", str(_CACHE / "numba"))
os.environ.setdefault("NUMBA_OPT", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
_FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
_FLAGS.append(f"--xla_force_host_platform_device_count={os.environ.get('PCSG_TEST_CARDS', 2)}")
if version("jaxlib").startswith("0.10."):  # later releases have dropped the quicker emitters
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(200_000)
