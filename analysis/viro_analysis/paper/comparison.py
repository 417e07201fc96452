"""The entries of the paper's Table 2 that a computation can check."""

from collections.abc import Iterator

from viro_analysis.paper import cases, measures
from viro_analysis.paper.cases import SLOW_DIFFUSION, Results, pick, reduced
from viro_analysis.paper.claims import Claim, above, below, near
from viro_analysis.paper.dynamics import MOVEMENTS
from viro_analysis.results import settings_of
from viro_analysis.theory.waves import tumour_speed

_TABLE = "Table 2"


def invasion_and_oscillation(results: Results) -> Iterator[Claim]:
    limit = results["plane_continuum"]
    for run in (reduced(limit), pick(limit)):
        claim = (
            f"{cases.model_name(run)}: a strong infection leaves the invasion speed as it is (mm/h)"
        )
        yield near(
            _TABLE, claim, measures.tumour_front_speed(run), tumour_speed(settings_of(run)), 0.15
        )
    for run in (results["plane_wide"], pick(limit, movement="pressure")):
        ratio = measures.tumour_front_speed(run) / tumour_speed(settings_of(run))
        claim = f"{cases.model_name(run)}: invasion is slower at low density"
        yield below(_TABLE, claim, "speed / untreated", ratio, 0.85)
    for movement in MOVEMENTS:
        two, three = reduced(limit, movement=movement), pick(limit, movement=movement)
        yield below(
            _TABLE,
            f"{cases.model_name(two)}: no oscillations",
            "swing",
            measures.swing(two),
            0.1,
        )
        yield above(
            _TABLE,
            f"{cases.model_name(three)}: oscillations",
            "swing",
            measures.swing(three),
            0.1,
        )


def spread(results: Results) -> Iterator[Claim]:
    limit, fine, reach = results["line_continuum"], results["line_fine"], measures.infected_reach
    for run in (reduced(limit), pick(limit), pick(limit, movement="pressure")):
        claim = f"{cases.model_name(run)}: a central infection reaches the whole tumour"
        yield above(_TABLE, claim, "reach", reach(run), 0.9)
    yield below(_TABLE, "P2: a central infection cannot spread", "reach", reach(reduced(fine)), 0.7)
    yield below(_TABLE, "P3: nor can it at low D_v", "reach", reach(pick(fine)), 0.7)


def chance(results: Results) -> Iterator[Claim]:
    fit, agents, limit = measures.misfit, results["wide_agents"], results["wide_continuum"]
    gap = fit(pick(results["line_contact"]), reduced(results["line_continuum"]))
    yield below(_TABLE, "U2: no significant stochastic effects", "misfit of agents", gap, 0.15)
    yield above(
        _TABLE,
        "P2: significant stochastic effects",
        "misfit of agents",
        fit(reduced(agents), reduced(limit)),
        0.15,
    )
    claim = f"P3: significant stochastic effects at D_v = {SLOW_DIFFUSION:g}"
    yield above(_TABLE, claim, "misfit of agents", fit(pick(agents), pick(limit)), 0.15)


def eradication(results: Results) -> Iterator[Claim]:
    for movement in MOVEMENTS:
        extinct = pick(
            results["extinction_agents"], movement=movement
        ).tumour_extinction_time.count()
        claim = f"Explicit virus, {movement}: oscillations lead to extinction"
        yield above(_TABLE, claim, "extinct runs", float(extinct), 0)
