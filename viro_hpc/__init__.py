"""Simulate oncolytic virotherapy with a lattice agent model or its continuum limits.

Only the names in `__all__` are public. The subpackages may change between releases.
"""

from typing import TYPE_CHECKING, Any

from viro_hpc.errors import InputError, RunError

if TYPE_CHECKING:
    from viro_hpc.api import Outcome, fit, open_checkpoints, optimise, run, settings, simulate

__version__ = "1.0.0"
__all__ = [
    "InputError",
    "Outcome",
    "RunError",
    "fit",
    "open_checkpoints",
    "optimise",
    "run",
    "settings",
    "simulate",
]


def __getattr__(name: str) -> Any:
    # On first use, so that the command line starts without loading NumPy or HDF5.
    if name in __all__:
        from viro_hpc import api

        return getattr(api, name)
    raise AttributeError(f"module 'viro_hpc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
