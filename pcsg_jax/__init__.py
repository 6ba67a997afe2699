"""Learn which groups of agents create value, and form the best teams from them.

Names load on first use, so importing the package imports no JAX and changes no setting.
"""

import lazy_loader

from pcsg_jax.common import sources as _sources  # noqa: F401  (it notes the files as they are now)

__version__ = "0.4.0"

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("sklearn", "theory", "toolkit")]
