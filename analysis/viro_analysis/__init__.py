"""Datasets and theory for viro-hpc results. Only the names in `__all__` are public."""

import importlib
from typing import Any

_HOMES = {
    "results": ("open_results", "settings_of"),
    "control": ("control_probabilities", "poissonian_control", "peak_control"),
    "burden": ("violin", "ensemble", "outcomes"),
    "scales": ("size", "in_days"),
    "profiles": ("section", "radial_profile", "front_position", "front_speed"),
    "oscillations": ("oscillation", "late_extremes"),
    "dose": ("dose_response",),
    "trials.runs": ("responses",),
    "trials.survival": ("kaplan_meier",),
    "trials.effects": ("compare", "responders"),
    "indices": ("sensitivity",),
    "figures.animation": ("animate",),
    "theory.equilibria": ("equilibria",),
    "theory.crossings": ("hopf_curve",),
    "theory.branches": ("bifurcation",),
    "theory.waves": ("beta_tilde", "tumour_speed", "infection_speed", "front_density"),
}
__all__ = [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    # On first use, so that nobody waits for libraries that they do not need.
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"viro_analysis.{module}"), name)
    raise AttributeError(f"module 'viro_analysis' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
