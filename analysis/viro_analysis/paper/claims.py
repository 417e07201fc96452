"""The claims of the paper's text, each with the test that stands for it and the value computed now.

Where the paper speaks in words, the tolerance is this project's reading, and is shown in the table.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import fisher_exact

from viro_analysis.control import control_probabilities, peak_control
from viro_analysis.paper import cases, measures, speeds
from viro_analysis.paper.cases import SLOW_DIFFUSION, Results, pick, reduced
from viro_analysis.paper.dynamics import MOVEMENTS, extinction_pair
from viro_analysis.paper.planes import TREATED_DENSITY
from viro_analysis.profiles import front_speed
from viro_analysis.results import settings_of
from viro_analysis.theory.branches import bifurcation
from viro_analysis.theory.equilibria import equilibria
from viro_analysis.theory.waves import beta_tilde, front_density, infection_speed, tumour_speed


class Claim(NamedTuple):
    source: str
    claim: str
    test: str
    computed: str
    agrees: bool


def near(source: str, claim: str, value: float, expected: float, within: float) -> Claim:
    test = f"within {within:.0%} of {expected:.4g}"
    return Claim(
        source, claim, test, f"{value:.4g}", bool(abs(value - expected) <= within * expected)
    )


def below(source: str, claim: str, what: str, value: float, limit: float) -> Claim:
    return Claim(source, claim, f"{what} < {limit:.4g}", f"{value:.4g}", bool(value < limit))


def above(source: str, claim: str, what: str, value: float, limit: float) -> Claim:
    return Claim(source, claim, f"{what} > {limit:.4g}", f"{value:.4g}", bool(value > limit))


def theory(results: Results) -> Iterator[Claim]:
    own = cases.base(results)
    limit = infection_speed(own | {"virus": "quasi-steady"})
    fast, slow = (np.array(speeds.speeds_at_fixed_ratio(own, d)) for d in (1e-2, SLOW_DIFFUSION))
    yield near("Fig. 1", "beta_tilde is 0.102 per hour", beta_tilde(own), 0.102, 0.01)
    pressed = tumour_speed(own | {"movement": "pressure"})
    yield near(
        "Table 1", "D_P gives the front speed of D_U (mm/h)", pressed, tumour_speed(own), 0.01
    )
    yield near("Fig. 1", "At large q_v the speed is that of U2 (mm/h)", fast[-1], limit, 0.01)
    yield above(
        "Fig. 1",
        "With fast diffusion, a middle q_v is fastest",
        "peak / ends",
        fast.max() / max(fast[0], fast[-1]),
        1,
    )
    yield below(
        "Fig. 1",
        "With D_v < D_U the wave is slower than in U2",
        "greatest ratio",
        slow.max() / limit,
        1,
    )
    diagram = bifurcation(own | {"beta_tilde": None}, "alpha", [100, 2500, 3500])
    hopf = float(np.append(diagram.hopf, np.nan)[0])
    yield below("Fig. 6", "The ODE has a Hopf point below alpha = 3500", "Hopf alpha", hopf, 3500)
    width = (diagram.u_max - diagram.u_min).values
    yield above(
        "Fig. 6",
        "Oscillations widen as alpha grows",
        "range at 3500 / at 2500",
        width[2] / width[1],
        1,
    )
    threshold = float(np.append(diagram.transcritical, np.nan)[0])
    yield above(
        "Fig. 12", "A burst size of 157 is too small to infect", "threshold alpha", threshold, 157
    )


def established(results: Results) -> Iterator[Claim]:
    run = results["established"]
    own = settings_of(run)
    speed = float(front_speed(run, "i", own["K"] / 100))
    yield near(
        "Fig. 1",
        "The U3 infection moves at the minimal speed (mm/h)",
        speed,
        infection_speed(own),
        0.1,
    )


def line(results: Results) -> Iterator[Claim]:
    agents, limit = results["line_agents"], results["line_continuum"]
    own, fit = settings_of(pick(limit)), measures.misfit
    yield below(
        "Fig. 2", "Undirected agents agree with U3", "misfit", fit(pick(agents), pick(limit)), 0.15
    )
    centre = float(cases.mean_section(pick(limit), float(limit.frame[-1])).u.sel(x=0))
    yield near(
        "Fig. 2",
        "The centre settles at the ODE's equilibrium (cells/mm)",
        centre,
        float(equilibria(own).u[-1]),
        0.02,
    )
    peak = measures.front_peak(pick(limit))
    yield above(
        "Fig. 2",
        "Theory underestimates U3's front density",
        "simulated / theory",
        peak * own["K"] / front_density(own),
        1.05,
    )
    yield below(
        "Fig. 2",
        "U3's front is lower than U2's",
        "ratio",
        peak / measures.front_peak(reduced(limit)),
        1,
    )
    pressed = [pick(each, movement="pressure") for each in (agents, limit)]
    yield below(
        "Fig. 3",
        "Pressure-driven agents agree with P3",
        "misfit",
        fit(pressed[0], pressed[1]),
        0.15,
    )
    ratio = measures.mean_front_speed(pressed[1]) / measures.mean_front_speed(pick(limit))
    yield above("Fig. 3", "P3's front is slightly faster than U3's", "speed ratio", ratio, 1)
    slow = {"D_v": SLOW_DIFFUSION, "kinetics": 1}
    yield below(
        "Fig. 4",
        "With a fast, slowly diffusing virus U3 is U2",
        "misfit",
        fit(pick(limit, **slow), reduced(limit, **slow)),
        0.05,
    )
    for kinetics in range(2):
        run = pick(limit, D_v=SLOW_DIFFUSION, kinetics=kinetics)
        own = settings_of(run)
        claim = f"At low D_v theory gives the front density / K, alpha = {own['alpha']:g}"
        yield near("Fig. 4", claim, measures.front_peak(run), front_density(own) / own["K"], 0.05)


def wide(results: Results) -> Iterator[Claim]:
    limit, agents = results["wide_continuum"], pick(results["wide_agents"])
    yield below(
        "Fig. 4",
        "For a wide infection P3 is P2",
        "misfit",
        measures.misfit(pick(limit), reduced(limit)),
        0.05,
    )
    yield above(
        "Fig. 4",
        "In P3 a wide infection travels with the tumour",
        "reach",
        measures.infected_reach(pick(limit)),
        0.9,
    )
    yield below(
        "Fig. 4", "Among agents it stays confined", "reach", measures.infected_reach(agents), 0.7
    )


def fingers(results: Results) -> Iterator[Claim]:
    run = results["fingers_agents"]
    yield above(
        "Fig. 5",
        "The infection's outline folds into fingers",
        "folding",
        measures.over_seeds(measures.folding, run),
        1.5,
    )
    spread = measures.over_seeds(measures.raggedness, run)
    yield above(
        "Fig. 5", "Fingers make its reach uneven", "spread of its reach by direction", spread, 0.1
    )


def plane(results: Results) -> Iterator[Claim]:
    agents, limit = results["plane_agents"], results["plane_continuum"]
    gap = measures.total_misfit(pick(agents), pick(limit))
    yield below(
        "Fig. 7", "Oscillating undirected agents agree with U3", "misfit of totals", gap, 0.15
    )
    pressed = pick(limit, movement="pressure")
    expected, speed = (
        tumour_speed(settings_of(pressed), TREATED_DENSITY),
        measures.tumour_front_speed(pressed),
    )
    yield near("Fig. 8", "P3's front moves as at 1800 cells/mm^2 (mm/h)", speed, expected, 0.2)
    means = [
        cases.mean_total(pick(agents, movement=each), "uninfected").mean() for each in MOVEMENTS
    ]
    yield below(
        "Fig. 9",
        "Under pressure there are fewer cells",
        "ratio of time averages",
        float(means[1] / means[0]),
        1,
    )
    swing = measures.swing(pick(limit, D_v=SLOW_DIFFUSION))
    yield below("Fig. 9", "At low D_v oscillations all but vanish", "swing", swing, 0.1)


def extinction(results: Results) -> Iterator[Claim]:
    shares = []
    for movement, reported in zip(MOVEMENTS, (92, 81), strict=True):
        agents, limit = extinction_pair(results, movement)
        final = control_probabilities(agents).isel(time=-1)
        runs, times = int(final.runs), agents.tumour_extinction_time
        extinct = int(times.count())
        chance = fisher_exact([[extinct, runs - extinct], [reported, 100 - reported]]).pvalue
        claim, computed = (
            f"{reported} of 100 tumours die out, {movement}",
            f"{extinct} of {runs}, p = {chance:.2f}",
        )
        yield Claim(
            "Fig. 10", claim, "Fisher's exact p > 0.05", computed, bool(chance > 0.05 and runs)
        )
        yield below(
            "Fig. 10",
            f"All die out within 200 h, {movement}",
            "latest (h)",
            float(times.max()),
            200,
        )
        yield above(
            "Fig. 10",
            f"The infection always dies out, {movement}",
            "final ICP",
            float(final.icp),
            0.999,
        )
        poissonian = float(peak_control(limit).tcp)
        yield below(
            "Fig. 10",
            f"The Poissonian TCP peaks below the agents', {movement}",
            "peak",
            poissonian,
            float(final.tcp),
        )
        shares.append(float(final.tcp))
    yield above(
        "Fig. 10",
        "Undirected tumours die out more often",
        "difference in TCP",
        shares[0] - shares[1],
        0,
    )


def burst_sizes(results: Results) -> Iterator[Claim]:
    peaks = peak_control(results["extinction_continuum"])
    yield above(
        "Fig. 11",
        "The TCP rises with alpha",
        "least step",
        float(peaks.tcp.diff("alpha").min()),
        -1e-9,
    )
    yield above(
        "Fig. 11",
        "For large alpha it is close to 1",
        "TCP at the largest",
        float(peaks.tcp.isel(alpha=-1).min()),
        0.99,
    )
    yield above(
        "Fig. 11",
        "The infection dies out more often than the tumour",
        "mean ICP - TCP",
        float((peaks.icp - peaks.tcp).mean()),
        0,
    )
