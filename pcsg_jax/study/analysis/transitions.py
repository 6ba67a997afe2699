"""The theory's ℓ1 transition, in the axes of a study that it applies to."""

import numpy as np

from pcsg_jax.report.tables import Curve
from pcsg_jax.study.store.manifest import Manifest

_STANDARD_DESIGNS = "gaussian", "rademacher", "dct", "hadamard", "expander"
_SPARSITIES = np.concatenate([np.geomspace(1e-7, 0.02, 60), np.linspace(0.021, 1, 200)])


def theory_curves(manifest: Manifest) -> list[Curve]:
    """None unless every cell is noiseless, with one m, and a design of compressed sensing."""
    values, sizes = manifest.parameters, {cell.get("coalitions", 0) for cell in manifest.cells}
    is_standard = all(kind in _STANDARD_DESIGNS for kind in values["design.kind"])
    is_standard &= all(rho in (0, "nothing") for rho in values.get("design.rho", []))
    is_noiseless = values.get("noise.sigma") == values.get("noise.value_sigma") == [0]
    if not (is_standard and is_noiseless) or len(sizes) > 1 or 0 in sizes:
        return []
    from pcsg_jax.theory.transition import l1_transition

    (size,) = sizes
    names = {False: "ℓ1 transition (Donoho–Tanner)"}
    if any(True in each for key, each in values.items() if key.endswith(".positive")):
        names[True] = "ℓ1 transition for θ ≥ 0"
    curves = []
    for positive, name in names.items():
        ratios = np.asarray(l1_transition(_SPARSITIES, positive))
        points = {"undersampling": ratios, "sparsity": _SPARSITIES / ratios}
        curves.append(Curve(name, points | {"episodes": ratios * size, "k": _SPARSITIES * size}))
    return curves
