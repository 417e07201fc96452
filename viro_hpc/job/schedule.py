"""What happens when in a run: the parameters in force, the doses, and the records."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from viro_hpc.errors import InputError
from viro_hpc.job.grid import SLACK
from viro_hpc.job.protocol import Injection
from viro_hpc.job.settings import Settings


class Parameters(NamedTuple):
    """The model's parameters at one time. D is the motility of the chosen movement."""

    p: float
    q: float
    D: float
    K: float
    q_v: float
    alpha: float
    beta: float
    D_v: float
    beta_tilde: float

    @property
    def virus_per_infected(self) -> float:
        """Virions for each infected cell when the virus is quasi-steady."""
        return self.alpha * self.q / self.q_v


class Event(NamedTuple):
    """A dose, or new parameters, at a time (h)."""

    time: float
    action: Injection | Parameters


def parameters_of(settings: Settings) -> Parameters:
    """The parameters before any change. A given beta_tilde decides beta."""
    s = settings
    beta, release = s.beta, s.alpha * s.q
    if s.q_v == 0 and s.virus == "quasi-steady":
        raise InputError("q_v = 0 leaves the virus no quasi-steady state. Make q_v positive.")
    if s.beta_tilde is None:
        beta_tilde = beta * release / s.q_v if s.q_v else math.inf
    else:
        beta_tilde = s.beta_tilde
        if release and s.q_v:
            beta = beta_tilde * s.q_v / release
        elif s.virus == "explicit":
            raise InputError("beta_tilde needs alpha, q and q_v above 0. Set beta instead.")
    motility = s.D_P if s.movement == "pressure" else s.D_U
    return Parameters(s.p, s.q, motility, s.K, s.q_v, s.alpha, beta, s.D_v, beta_tilde)


def events_of(settings: Settings) -> list[Event]:
    """Every dose and change, in order of time."""
    events = [Event(time, dose) for dose in settings.injection for time in dose.times()]
    for change in sorted(settings.change, key=lambda change: change.time):
        masked = {"alpha", "beta", "q_v"} & set(change.values)
        if masked and settings.beta_tilde is not None and "beta_tilde" not in change.values:
            raise InputError(
                f"[[change]] of {min(masked)} would leave the infection as it is, because "
                "beta_tilde is set. Change beta_tilde too, or do not set it."
            )
        settings = settings.model_copy(update=change.values)
        events.append(Event(change.time, parameters_of(settings)))
    return sorted(events, key=lambda event: event.time)


def phases_of(settings: Settings) -> list[Parameters]:
    """Every set of parameters that the protocol names."""
    later = [event.action for event in events_of(settings)] if settings.change else []
    return [parameters_of(settings), *(item for item in later if isinstance(item, Parameters))]


def _every(interval: float, end: float) -> NDArray[np.float64]:
    before_end = np.arange(math.ceil(end / interval / SLACK)) * interval
    return np.append(np.round(before_end, 9 - math.floor(math.log10(interval))), end)


def record_times(settings: Settings) -> NDArray[np.float64]:
    """When (h) totals are stored: from 0 in even steps, and at the end."""
    return _every(settings.totals_every, settings.t_end)


def frame_times(settings: Settings) -> NDArray[np.float64]:
    """When (h) densities are stored."""
    if settings.fields_every is not None:
        return _every(settings.fields_every, settings.t_end)
    return np.array(settings.fields_at, float)


def smaller_step(limit: float) -> float:
    """The largest time step (h) of the form 1, 2 or 5 times a power of ten, up to a limit."""
    exponent = math.floor(math.log10(limit))
    steps = (float(f"{digit}e{power}") for power in (exponent, exponent - 1) for digit in (5, 2, 1))
    return next(step for step in steps if step <= limit)
