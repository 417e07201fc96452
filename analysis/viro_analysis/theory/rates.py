"""The parameters that the theory works with."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

# As `viro_hpc.settings` and `settings_of` give them.
Settings = Mapping[str, Any]

UNITS = {
    "p": "1/h",
    "q": "1/h",
    "q_v": "1/h",
    "alpha": "virions/cell",
    "beta": "cells/(virion h)",
    "beta_tilde": "1/h",
}


class Rates(NamedTuple):
    p: float
    q: float
    q_v: float
    alpha: float
    beta_tilde: float
    K: float
    explicit: bool


def rates_of(settings: Settings, **changed: float) -> Rates:
    """A given beta_tilde stands, and beta follows from it, as in a simulation."""
    values = {**settings, **changed}
    if missing := {"p", "q", "q_v", "alpha", "beta", "K"} - set(values):
        raise ValueError(f"{min(missing)} has no single value. Select one point of the sweep.")
    p, q, q_v, alpha = (float(values[key]) for key in ("p", "q", "q_v", "alpha"))
    if not min(p, q, q_v) > 0:
        raise ValueError("the theory needs p, q and q_v to be greater than 0.")
    beta_tilde = values.get("beta_tilde")
    if beta_tilde is None:
        beta_tilde = values["beta"] * alpha * q / q_v
    explicit = values.get("virus", "explicit") == "explicit"
    return Rates(p, q, q_v, alpha, float(beta_tilde), float(values["K"]), explicit)


def require_rate(settings: Settings, key: str, values: Any) -> None:
    """Refuse a parameter, or values of it, along which no bifurcation can be followed."""
    if key not in UNITS:
        raise ValueError(f"{key} is not a rate parameter. Choose from: {', '.join(UNITS)}.")
    if not all(0 <= value < math.inf for value in values) or len(values) == 0:
        raise ValueError(f"the values of {key} must be finite and not negative.")
    if key in ("alpha", "beta") and settings.get("beta_tilde") is not None:
        raise ValueError(f"{key} has no effect while beta_tilde is set. Do not set beta_tilde.")
