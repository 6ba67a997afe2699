"""The tests spend most of their time compiling, so they compile lightly and share the results."""

import os
from pathlib import Path

_CACHE = Path(__file__).parent / ".pytest_cache" / "xla"

os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_CACHE))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
# Single functions set both for themselves, so those are tested exactly as users get them.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
)
