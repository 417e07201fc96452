"""The figures of a virtual trial."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from viro_analysis.figures import style
from viro_analysis.trials.units import are_draws, table_of, unit_means

_MOST_BARS = 200


def survival_figure(curves: dict[str, xr.Dataset], colours: dict[str, str]) -> Figure:
    figure, ((axes,),) = style.panels(1, 1, (7, 3.8))
    for name, curve in curves.items():
        axes.step(
            curve.time, curve.survival, where="post", color=colours[name], label=style.literal(name)
        )
        axes.fill_between(
            curve.time, curve.low, curve.high, step="post", color=colours[name], alpha=0.13, lw=0
        )
        if curve.survival[-1] > 0:
            axes.plot(curve.time[-1], curve.survival[-1], "|", color=colours[name], ms=8)
        axes.set(xlabel=style.time_label(curve), ylabel="free of progression", ylim=(-0.02, 1.02))
    axes.set_xlim(left=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    style.shared_legend(figure)
    return figure


def waterfall_figure(
    arms: dict[str, xr.Dataset], colours: dict[str, str], response: float
) -> Figure:
    figure, panels = style.wrapped_panels(len(arms), (max(2.4, 7 / len(arms)), 2.9))
    for place, ((axes,), (name, arm)) in enumerate(zip(panels, arms.items(), strict=True)):
        best = unit_means(table_of(arm.best_response))
        best = np.sort(best[np.isfinite(best)])[::-1]
        shown = np.unique(
            np.linspace(0, best.size - 1, min(best.size, _MOST_BARS)).round().astype(int)
        )
        axes.bar(
            shown + 1,
            best[shown].clip(max=1),
            0.85 * best.size / max(1, shown.size),
            color=colours[name],
        )
        axes.axhline(-response, color=style.GREY, linestyle="--", lw=0.8)
        axes.axhline(0, color="black", lw=0.6)
        unit = "patients" if arm.sizes.get("sample", 1) > 1 else "runs"
        unit = "draws" if are_draws(arm) else unit
        axes.set(
            title=style.literal(name, 28),
            xlabel=f"{best.size:,} {unit}",
            xticks=[],
            ylim=(-1.03, max(0.2, min(1, best.max(initial=0)))),
        )
        axes.set_ylabel("best change from the start" * (not place % 4))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    top = max(axes.get_ylim()[1] for (axes,) in panels)
    for (axes,) in panels:
        axes.set_ylim(top=top)
    return figure


def effects_figure(effects: dict[str, xr.Dataset], colours: dict[str, str]) -> Figure:
    """Each arm against the control."""
    figure, (panels,) = style.panels(1, 3, (3.1, 0.9 + 0.35 * len(effects)), sharey=True)
    for row, (name, effect) in enumerate(effects.items()):
        time, rate = (effect.sel(outcome=each) for each in ("time_to_progression", "response_rate"))
        parts = [[each.difference, each.low, each.high] for each in (time, rate)]
        parts.append([effect[f"growth_inhibition{end}"] for end in ("", "_low", "_high")])
        for axes, (value, low, high) in zip(panels, parts, strict=True):
            axes.plot([low, high], [row, row], color=colours[name], lw=2)
            axes.plot(value, row, "o", color=colours[name])
        panels[0].set_xlabel(f"more time to progression ({time.unit.item()})")
    for axes, label in zip(panels[1:], ("more responses", "growth inhibition"), strict=True):
        axes.set_xlabel(label)
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    for axes in panels:
        axes.axvline(0, color=style.GREY, lw=0.8)
    panels[0].set_yticks(range(len(effects)), [style.literal(name, 24) for name in effects])
    panels[0].set_ylim(len(effects) - 0.5, -0.5)
    return figure
