"""A few sweep points side by side: final counts, control probabilities and totals."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from viro_analysis.burden import violin
from viro_analysis.control import control_over_time
from viro_analysis.figures import style
from viro_analysis.results import is_continuum, model_of

_MOST_SEEDS = 1000
_CONTROLS = {"TCP": "Tumour control probability", "ICP": "Infection control probability"}


@dataclass
class Series:
    """One point of one experiment. What is `known` of it already saves reading every run again."""

    label: str
    colour: str
    results: xr.Dataset
    known: dict[str, xr.Dataset] = field(default_factory=dict)

    @functools.cached_property
    def violin(self) -> xr.Dataset:
        return self.known.get("violin") or violin(self.results)

    @property
    def control(self) -> xr.Dataset:
        return self.known.get("control") or control_over_time(self.results)


def draw_violin(axes: Axes, runs: xr.Dataset, place: float, colour: str, width: float) -> None:
    """The final counts of the tumours that survive. Those that died out are a bar below 0."""
    left, final = runs.final_uninfected.values, runs.final.values
    survivors, extinct = final[left > 0], np.mean(left[left >= 0] == 0) if (left >= 0).any() else 0
    if survivors.size > 4 and np.ptp(survivors) > 0:
        shown = np.sort(survivors)[:: survivors.size // 5000 + 1]
        for body in axes.violinplot([shown], [place], widths=width, showextrema=False)["bodies"]:  # type: ignore[attr-defined]
            body.set(facecolor=colour, alpha=0.3)
    dots = survivors[:300]
    spread = (np.arange(dots.size) * 0.618 % 1 - 0.5) * width / 4 * (dots.size > 1)
    axes.plot(place + spread, dots, ".", color=colour, markersize=5 * min(1, width + 0.2))
    if survivors.size:
        axes.plot(place, np.median(survivors), "o", color="white", mec="black", ms=6)
    ends, level = place + np.array([-0.5, extinct - 0.5, 0.5]) * width, axes.get_xaxis_transform()
    for part, shade in ((ends[[0, 2]], "#e5e5e5"), (ends[:2], "black")):
        axes.fill_between(part, 0.01, 0.045, color=shade, lw=0, transform=level)


def leave_room_for_bars(axes: Axes, final: xr.DataArray) -> None:
    top = 1.08 * float(final.fillna(0).max()) or 1
    axes.set_ylim(-0.09 * top, top)


def _draw_violins(axes: Axes, agents: Sequence[Series]) -> None:
    names = []
    for place, series in enumerate(agents):
        data = series.violin
        draw_violin(axes, data, place, series.colour, 0.8)
        extinct = int((data.final_uninfected == 0).sum())
        label = style.literal(series.label, max(14, 80 // len(agents)))
        names.append(f"{label}\n{extinct} of {int(data.runs)} extinct")
    axes.set_xticks(range(len(agents)), names, fontsize=8)
    end, unit = float(agents[0].results.time[-1]), agents[0].results.time.attrs.get("units", "h")
    axes.set(
        ylabel="tumour cells",
        title=f"Surviving tumours at {end:.4g} {unit}; black: extinct",
        xlim=(-0.6, len(agents) - 0.4),
    )


def _draw_control(axes: Sequence[Axes], series: Series) -> list[float]:
    """Gives, for each panel, the last time at which the curve moves noticeably."""
    continuum, last = is_continuum(series.results), []
    control = series.control
    label = style.literal(f"{series.label} (Poissonian)" if continuum else series.label)
    for panel, name in zip(axes, ("tcp", "icp"), strict=True):
        time, curve = control.time.values, control[name].values
        if continuum:
            panel.plot(time, curve, ":", color=series.colour, label=label)
        else:
            panel.step(time, curve, where="post", color=series.colour, label=label)
            band = control[f"{name}_low"], control[f"{name}_high"]
            panel.fill_between(time, *band, color=series.colour, alpha=0.15, lw=0, step="post")
        last.append(time[abs(curve - curve[-1]) > 0.005].max(initial=0))
    return last


def control_figure(shown: Sequence[Series]) -> Figure:
    """Violins of the final count above TCP(t) and ICP(t), as in the paper's Fig. 10."""
    agents = [series for series in shown if not is_continuum(series.results)]
    figure = Figure((9, 6.6 if agents else 3.8), layout="constrained")
    grid = figure.add_gridspec(1 + bool(agents), 2)
    if len(agents) == 2:
        for column, series in enumerate(agents):
            first = figure.axes[0] if column else None
            _draw_violins(figure.add_subplot(grid[0, column], sharey=first), [series])
    elif agents:
        _draw_violins(figure.add_subplot(grid[0, :]), agents)
    for panel in figure.axes:
        leave_room_for_bars(panel, xr.DataArray([e.violin.final.fillna(0).max() for e in agents]))
    curves = [figure.add_subplot(grid[-1, column]) for column in range(2)]
    moves = np.array([_draw_control(curves, series) for series in shown])
    leading = [not (agents and is_continuum(series.results)) for series in shown]
    end = max(float(series.results.time[-1]) for series in shown) or 1.0
    for panel, name, last in zip(curves, _CONTROLS, moves[leading].max(axis=0), strict=True):
        zoomed = bool(end / 100 < last < end / 3.5)
        panel.set_xlabel(style.time_label(shown[0].results) + f", the start of {end:.4g}" * zoomed)
        panel.set(ylabel=name, xlim=(0, 3 * last if zoomed else end), ylim=(-0.02, 1.02))
        panel.set_title(_CONTROLS[name] + (", with 95% intervals" if agents else ""))
    style.letter(figure.axes)
    style.shared_legend(figure, 2 if len(shown) <= 4 else 3)
    return figure


def totals_figure(shown: Sequence[Series], legend: bool = True) -> Figure:
    """Means over time, with the band of 90% of the runs if the series are few enough to name."""
    totals = {
        name: (meaning, series.results[name])
        for series in reversed(shown)
        for model in [model_of(series.results)]
        for name, (meaning, _) in zip(model.totals, style.populations(model).values(), strict=True)
    }
    figure, groups = style.wrapped_panels(len(totals), (3.3, 3.2 if len(totals) < 5 else 2.7))
    panels, most = dict(zip(totals, groups[:, 0], strict=True)), dict.fromkeys(totals, 0.0)
    for series in shown:
        seeds = min(_MOST_SEEDS, series.results.sizes.get("seed", 1))
        some = series.results.isel(seed=slice(seeds), missing_dims="ignore")
        time, dotted = some.time.values, is_continuum(series.results) and legend
        for name in model_of(some).totals:
            runs = some[name].values.reshape(-1, time.size)
            if not len(runs := runs[np.isfinite(runs[:, -1])]):
                runs = np.full((1, time.size), np.nan)
            mean, (low, high) = runs.mean(axis=0), np.quantile(runs, [0.05, 0.95], axis=0)
            line, label = ":" if dotted else "-", style.literal(series.label)
            panels[name].plot(time, mean, line, c=series.colour, label=label)
            if legend and not dotted:
                panels[name].fill_between(time, low, high, color=series.colour, alpha=0.15, lw=0)
            most[name] = max(most[name], np.nan_to_num(high).max())
    for name, (meaning, total) in totals.items():
        title = style.literal(meaning[:1].upper() + meaning[1:], 36)
        panels[name].set(
            xlabel=style.time_label(total), ylabel=style.axis_label(total, "total"), title=title
        )
        style.count_scale(panels[name], most[name])
    if legend:
        style.shared_legend(figure, 3 if len(shown) > 4 else 4)
    return figure
