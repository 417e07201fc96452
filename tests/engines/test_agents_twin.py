"""The agents against the plain NumPy twin, in distribution.

Each case compares the mean and the variance of every site's u, i and v, and of the totals. With a
few hundred comparisons, a limit of 5 standard errors fails a correct kernel about once in 5000.
"""

import numpy as np
import pytest

from tests.twin import Twin
from viro_hpc.api import load
from viro_hpc.engines.simulation import Simulation

RUNS, STEPS, LIMIT = 1500, 40, 5
BUSY = {"L": 0.2, "R_u": 0.15, "R_v": 0.1, "R_i": 0.1, "i_0": 0.2, "p": 0.2, "q": 0.3, "V_0": 3e6}
BUSY |= {"D_U": 1e-3, "D_P": 3e-3}
CASES = {
    "undirected": {},
    "pressure": {"movement": "pressure"},
    "overfull": {"u_0": 2.5, "movement": "pressure"},
    "few cells": {"K": 300, "V_0": 1e5, "i_0": 0.4},
    "many marks a step": {"K": 5e4, "V_0": 1e7},
    "K = 1e6": {"K": 1e6, "V_0": 3e8},
    "K = 1e6, pressure": {"K": 1e6, "V_0": 3e8, "movement": "pressure", "u_0": 1.3},
    "64 bits": {"K": 1e11, "V_0": 3e13},
    "likely events": {"D_U": 0.05, "q": 3, "V_0": 3e7},
    "line": {"geometry": "line", "V_0": 3e5, "movement": "pressure"},
    "quasi-steady": {"virus": "quasi-steady", "geometry": "line"},
    "quasi-steady, pressure": {"virus": "quasi-steady", "movement": "pressure"},
    "well-mixed": {"geometry": "well-mixed", "K": 200, "V_0": 1e5},
}


def both(case, **wrong):
    settings = load({}, BUSY | case).experiments[0].first
    ours = []
    for seed in range(RUNS):
        simulation = Simulation(settings, seed)
        start = {name: value.copy() for name, value in simulation.state().items()}
        while not simulation.advance(STEPS * settings.dt, STEPS):
            pass
        ours.append([simulation.state()[name] for name in ("uninfected", "infected", "virus")])

    def copies(name, kind):
        return np.tile(start[name].astype(kind), (RUNS, 1, 1))

    pressure = settings.movement == "pressure"
    rates = {key: getattr(settings, key) for key in ("p", "q", "K", "q_v", "alpha", "beta", "D_v")}
    rates["D"] = settings.D_P if pressure else settings.D_U
    twin = Twin(
        *(copies("uninfected", int), copies("infected", int), copies("virus", float)),
        rng=np.random.default_rng(1),
        axes={"plane": 2, "line": 1, "well-mixed": 0}[settings.geometry],
        pressure=pressure,
        explicit=settings.virus == "explicit",
        **{key: value * wrong.get(key, 1) for key, value in rates.items()},
    )
    for _ in range(STEPS):
        twin.step()
    return np.array(ours, float), np.stack([twin.uninfected, twin.infected, twin.virus], axis=1)


def largest_gap(*samples):
    features = []
    for sample in samples:
        values = np.hstack([sample.reshape(RUNS, -1), sample.sum(axis=(2, 3))])
        features.append(np.hstack([values, (values - values.mean(axis=0)) ** 2]))
    error = np.sqrt((features[0].var(axis=0) + features[1].var(axis=0)) / RUNS)
    return (np.abs(features[0].mean(axis=0) - features[1].mean(axis=0)) / (error + 1e-9)).max()


@pytest.mark.parametrize("case", CASES)
def test_agents_match_the_twin(case):
    assert largest_gap(*both(CASES[case])) < LIMIT


@pytest.mark.parametrize(
    ("case", "wrong"),
    [
        ("undirected", {"D": 1.1}),
        ("pressure", {"beta": 1.06}),
        ("overfull", {"p": 1.05}),
        ("K = 1e6", {"q": 1.01}),
    ],
)
def test_a_slightly_wrong_twin_is_told_apart(case, wrong):
    assert largest_gap(*both(CASES[case], **wrong)) > LIMIT
