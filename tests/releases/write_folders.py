"""Write a folder for each spec that the imported release can run: `write_folders.py OUT`."""

import sys
from pathlib import Path

import numpy as np

import pcsg_jax as pcsg

REPLICATES = 12
BASE = {
    "replicates": REPLICATES,
    "methods": ["bgcp"],
    "library": {"agents": 6, "max_size": 2},
    "design": {"kind": "attendance", "episodes": 48},
    "truth": {"k": 3},
    "noise": {"sigma": 0.5},
}


def screening(X, y, floor=0.5):
    theta = y @ X / len(y)
    return theta * (abs(theta) > floor)


def first_two(key, coalitions):
    import jax.numpy as jnp

    return 1.5 * (jnp.arange(coalitions) < 2)


# Each with the first release that can run it.
SPECS = {
    "design_kinds": ("0.1.0", {"design": {"kind": ["attendance", "bernoulli"], "episodes": 48}}),
    "truth_kinds": ("0.1.0", {"truth": {"kind": ["uniform", "spike_slab"], "k": [2, 3]}}),
    "two_kind_axes": (
        "0.1.0",
        {
            "methods": ["epc"],
            "design": {"kind": ["attendance", "bernoulli"], "episodes": 48, "p": [0.4, 0.5]},
            "noise": {"kind": ["gaussian", "uniform"], "sigma": 0.5},
        },
    ),
    "option_axis": (
        "0.1.0",
        {
            "options": {"bgcp": {"k_max": [2, 3]}, "stops": {"method": "bgcp", "eta": [1.0, 4.0]}},
            "noise": {"sigma": [1e-4, 0.5]},
            "structure": {"team_size": [1, 2]},
        },
    ),
    "own_method": ("0.1.0", {"methods": ["bgcp", screening]}),
    "own_truth": ("0.2.0", {"truth": {"kind": ["uniform", first_two], "k": 2}}),
    "coupled": (
        "0.2.0",
        {
            "coupled": True,
            "metrics": ["sign"],
            "library": {"size": 21},
            "design": {"kind": "gaussian", "episodes": [20, 40]},
            "noise": {"snr": [2.0, 8.0]},
        },
    ),
    "matrix": (
        "0.2.0",
        {"library": {}, "design": {"kind": "matrix", "file": np.tri(24, 21) + np.eye(24, 21)}},
    ),
    "ratios": (
        "0.3.0",
        {
            "methods": ["htp", "basis_pursuit"],
            "tolerance": 0.01,
            "library": {"size": 21},
            "design": {"kind": "gaussian", "undersampling": [0.5, 0.8]},
            "truth": {"sparsity": 0.2},
            "noise": {"sigma": 0},
        },
    ),
}
RARE = BASE | {
    "library": {},
    "design": {"kind": "matrix", "file": np.eye(32)},
    "truth": {"k": 3, "low": 1, "high": 1},
    "noise": {"sigma": 0.3},
}


def specs_of(version):
    return {name: BASE | spec for name, (since, spec) in SPECS.items() if since <= version}


if __name__ == "__main__":
    out = Path(sys.argv[1])
    for name, spec in specs_of(pcsg.__version__).items():
        pcsg.run_study(pcsg.Study(**spec), out / name)
    if hasattr(pcsg, "rare"):
        pcsg.rare(pcsg.Study(**RARE), out / "rare")
