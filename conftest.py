"""The tests spend most of their time compiling, so they compile lightly and share the results."""

import os
from importlib.metadata import version
from pathlib import Path

_CACHE = Path(__file__).parent / ".pytest_cache"

os.environ.setdefault("PCSG_CACHE", str(_CACHE / "pcsg"))
# Batches set their own level, so these two reach only direct calls and the emitters of tiles.
_FLAGS = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):  # later releases have dropped the quicker emitters
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
