"""The agents against the plain NumPy twin, in distribution.

Each case compares the mean and the variance of every density at every site, and of the totals.
With up to two thousand comparisons, a limit of 5 standard errors fails a correct kernel about once
in 1000.
"""

import numpy as np
import pytest

import viro_hpc
from tests import models
from tests.twin import AXES, Twin
from viro_hpc.api import load
from viro_hpc.engines.simulation import Simulation

RUNS, STEPS, LIMIT = 1000, 40, 5
BUSY = {"L": 0.2, "R_u": 0.15, "R_v": 0.1, "R_i": 0.1, "i_0": 0.2, "p": 0.2, "q": 0.3, "V_0": 3e6}
BUSY |= {"D_U": 1e-3, "D_P": 3e-3}
CROWDED = {"K": 1e6, "V_0": 3e8}
SPACE = {"geometry": "space", "L": 0.1, "R_u": 0.1, "V_0": 3e8}
IMMUNE = {"rules": "immune", "S_0": 3e3, "alpha_e": 5, "zeta": 3, "chi": 0.03, "alpha_phi": 1e-3}
CASES = {
    "undirected": {},
    "pressure": {"movement": "pressure"},
    "overfull": {"u_0": 2.5, "movement": "pressure"},
    "few cells": {"K": 300, "V_0": 1e5, "i_0": 0.4},
    "many marks a step": {"K": 5e4, "V_0": 1e7},
    "K = 1e6": CROWDED,
    "K = 1e6, pressure": CROWDED | {"movement": "pressure", "u_0": 1.3},
    "64 bits": {"K": 1e11, "V_0": 3e13},
    "likely events": {"D_U": 0.05, "q": 3, "V_0": 3e7},
    "line": {"geometry": "line", "V_0": 3e5, "movement": "pressure"},
    "quasi-steady": {"virus": "quasi-steady", "geometry": "line"},
    "quasi-steady, pressure": {"virus": "quasi-steady", "movement": "pressure"},
    "well-mixed": {"geometry": "well-mixed", "K": 200, "V_0": 1e5},
    "fast draws": {"draws": "fast"},
    "fast draws, K = 1e6": CROWDED | {"draws": "fast"},
    "fast draws, K = 1e8": {"draws": "fast", "K": 1e8, "V_0": 3e10},
    "fast draws, likely events": {"draws": "fast", "D_U": 0.05, "q": 3, "V_0": 3e7},
    "space": SPACE,
    "space, few cells": SPACE | {"K": 2e4, "V_0": 6e6, "L": 0.2},
    "space, pressure": SPACE | {"movement": "pressure", "u_0": 1.3},
    "immune": IMMUNE,
    "immune, quasi-steady": IMMUNE | {"virus": "quasi-steady", "beta_tilde": 1},
    "stroma": {"rules": "stroma", "blocking": 20, "repair": 0.5, "geometry": "line", "V_0": 3e5},
    "random 1": {"rules": models.random_model(1)},
    "random 1, crowded": CROWDED | {"rules": models.random_model(1)},
    "random 1, line": {"rules": models.random_model(1), "geometry": "line", "V_0": 3e5},
    "random 2": {"rules": models.random_model(2), "movement": "pressure", "K": 2000, "V_0": 6e5},
    "random 3, space": SPACE | {"rules": models.random_model(3), "K": 3e4, "V_0": 1e7},
}


def ours(case, runs=RUNS):
    """The state at the start, and each run's at the end: counts of cells, densities of fields."""
    settings, ends = load({}, BUSY | case).experiments[0].first, []
    size = settings.dx ** AXES[settings.geometry]

    def state(simulation):
        return {
            name: np.rint(each * size).astype(int) if settings.model.is_cell(name) else each
            for name, each in zip(
                settings.system.densities, simulation.engine.densities(), strict=True
            )
        }

    for seed in range(runs):
        simulation = Simulation(settings, seed)
        simulation.advance(np.array([STEPS * settings.dt]), STEPS)
        ends.append(list(state(simulation).values()))
    return state(Simulation(settings, 0)), np.array(ends, float)


def both(case, **wrong):
    (start, ends), settings = ours(case), viro_hpc.settings(**BUSY | case)
    settings |= {key: settings[key] * factor for key, factor in wrong.items()}
    copies = {name: np.repeat(each[None], RUNS, 0) for name, each in start.items()}
    twin = Twin(settings, copies, np.random.default_rng(1))
    for _ in range(STEPS):
        twin.step()
    return ends, np.stack([twin.state[name] for name in start], axis=1)


def largest_gap(*samples):
    """In standard errors. A field in single precision may be off by a part in 100,000 besides."""
    features = []
    for sample in samples:
        values = np.hstack([sample.reshape(RUNS, -1), sample.reshape(*sample.shape[:2], -1).sum(2)])
        features.append(np.hstack([values, (values - values.mean(axis=0)) ** 2]))
    error = np.sqrt((features[0].var(axis=0) + features[1].var(axis=0)) / RUNS)
    error += 2e-6 * abs(features[0].mean(axis=0)) + 1e-9
    return (np.abs(features[0].mean(axis=0) - features[1].mean(axis=0)) / error).max()


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=[pytest.mark.long] * ("random" in name)) for name in CASES]
)
def test_agents_match_the_twin(case):
    assert largest_gap(*both(CASES[case])) < LIMIT


@pytest.mark.parametrize(
    ("case", "wrong"),
    [
        ("undirected", {"D_U": 1.15}),
        ("pressure", {"beta": 1.06}),
        ("overfull", {"p": 1.05}),
        ("K = 1e6", {"q": 1.01}),
        ("fast draws, K = 1e6", {"q": 1.01}),
        ("space", {"D_U": 1.03}),
        ("immune", {"chi": 1.2}),
        ("immune", {"alpha_e": 1.1}),
    ],
)
def test_a_slightly_wrong_twin_is_told_apart(case, wrong):
    assert largest_gap(*both(CASES[case], **wrong)) > LIMIT


@pytest.mark.long
@pytest.mark.parametrize("case", ["undirected", "K = 1e6", "likely events"])
def test_the_hand_tuned_bound_and_a_declaration_give_one_distribution(case):
    tuned, declared = (ours(CASES[case] | own)[1] for own in ({}, {"rules": models.REWRITTEN}))
    assert largest_gap(tuned, declared) < LIMIT
    assert (
        largest_gap(tuned, ours(CASES[case] | {"rules": models.REWRITTEN, "beta": 7.5e-4})[1])
        > LIMIT
    )
