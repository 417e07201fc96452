"""Figs. 1, 12 and 13: wave speeds."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from viro_analysis.figures import style
from viro_analysis.paper import cases
from viro_analysis.paper.cases import Results
from viro_analysis.results import settings_of
from viro_analysis.theory.waves import front_density, infection_speed, tumour_speed

CLEARANCES = np.geomspace(1e-4, 1e3, 71)
_SPEED = "infection speed (mm/h)"


def speeds_at_fixed_ratio(settings: dict[str, Any], diffusion: float) -> list[float]:
    """Along CLEARANCES, with alpha / q_v, and so beta_tilde, held."""
    ratio = settings["alpha"] / settings["q_v"]
    changes = ({"D_v": diffusion, "q_v": q_v, "alpha": ratio * q_v} for q_v in CLEARANCES)
    return [infection_speed(settings | change) for change in changes]


def _reduced_speed(axes: Axes, settings: dict[str, Any]) -> None:
    speed = infection_speed(settings | {"virus": "quasi-steady"})
    axes.axhline(speed, color=style.CYAN, linestyle="--", label="infection in U2")


def _tumour_speed(axes: Axes, settings: dict[str, Any]) -> None:
    axes.axhline(tumour_speed(settings), color="black", linestyle=":", label="tumour front")


def figure_1(results: Results) -> Figure:
    settings, run = cases.base(results), results["established"]
    figure, ((left, right),) = style.panels(1, 2, (4.8, 3.5))
    for diffusion in (1e-2, 1e-3, cases.SLOW_DIFFUSION):
        speeds = speeds_at_fixed_ratio(settings, diffusion)
        left.semilogx(CLEARANCES, speeds, label=f"$D_v$ = {diffusion:g} mm²/h")
    _reduced_speed(left, settings)
    left.set(xlabel="$q_v$ (1/h)", ylabel=_SPEED, title=r"$\alpha / q_v$ held constant", ylim=0)
    left.legend()
    own = settings_of(run)
    for frame in run.frame.values[2::2]:
        half = run.sel(frame=frame, x=slice(0, None))
        front = own["R_v"] + infection_speed(own) * frame
        right.plot(half.x, half.u, color=style.BLUE, label="uninfected")
        right.plot(half.x, half.i, color=style.RED, label="infected")
        right.axvline(front, color=style.RED, linestyle="--", lw=1, label="theoretical front")
        right.annotate(f" {frame:g} h", (front, 1.03 * own["K"]))
    right.set_ylim(0, 1.1 * own["K"])
    right.set(xlabel="x (mm)", ylabel="density (cells/mm)", title="U3 in an established tumour")
    handles, labels = right.get_legend_handles_labels()
    right.legend(handles[:3], labels[:3], loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3)
    style.letter([left, right])
    return figure


def figure_12(results: Results) -> Figure:
    settings = cases.base(results)
    figure, ((left, right),) = style.panels(1, 2, (4.8, 3.5))
    bursts, diffusions = np.linspace(10, 4000, 400), np.geomspace(1e-6, 1e-1, 51)
    for kinetics in (cases.LOW_KINETICS, cases.HIGH_KINETICS):
        own = settings | kinetics
        speeds = [infection_speed(own | {"alpha": alpha}) for alpha in bursts]
        left.plot(bursts, speeds, label=f"$q_v$ = {own['q_v']:g}")
        speeds = [infection_speed(own | {"D_v": diffusion}) for diffusion in diffusions]
        right.loglog(diffusions, speeds, label=cases.kinetics_label(own))
    left.set(
        xlabel=r"$\alpha$ (virions/cell)", title="No wave exists left of each curve", xlim=0, ylim=0
    )
    right.set(xlabel="$D_v$ (mm²/h)", title=r"At nearly equal $\tilde\beta$")
    for axes in (left, right):
        _reduced_speed(axes, settings)
        _tumour_speed(axes, settings)
        axes.set_ylabel(_SPEED)
        axes.legend()
    style.letter([left, right])
    return figure


def figure_13(results: Results) -> Figure:
    settings = cases.base(results)
    figure, ((axes,),) = style.panels(1, 1, (6.4, 4))
    shares = np.linspace(0.3, 1, 500)
    variants = itertools.product(
        (settings["D_v"], cases.SLOW_DIFFUSION), (cases.LOW_KINETICS, cases.HIGH_KINETICS)
    )
    for (diffusion, kinetics), colour in zip(
        variants, (style.BLUE, style.RED, style.YELLOW, style.PURPLE), strict=True
    ):
        own = settings | kinetics | {"D_v": diffusion}
        speeds = [infection_speed(own, share * own["K"]) for share in shares]
        crossing = front_density(own) / own["K"]
        label = f"{cases.kinetics_label(own)}, $D_v$ = {diffusion:g}: meets at {crossing:.3f}"
        axes.plot(shares, speeds, color=colour, label=label)
        axes.plot(crossing, tumour_speed(own), "o", color=colour)
    _tumour_speed(axes, settings)
    axes.set(
        xlabel=r"uninfected density $\bar u / K$",
        ylabel=_SPEED,
        ylim=(0, 1.35 * axes.get_ylim()[1]),
    )
    axes.legend(loc="upper left")
    return figure
