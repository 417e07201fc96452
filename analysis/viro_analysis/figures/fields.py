"""The stored densities of one run."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.figure import Figure
from PIL import Image

from viro_analysis.figures import style
from viro_analysis.profiles import first_run, section
from viro_analysis.results import model_of


def draw_map(
    axes: Axes, field: xr.DataArray, top: float, gamma: float = 1.0, look: Any = None
) -> Any:
    """A density on a plane, from white to its population's colour and on to near black."""
    name, colour = look or style.POPULATIONS[str(field.name)]
    colours = LinearSegmentedColormap.from_list("", [(0, "white"), (0.7, colour), (1, "#1a1a2e")])
    up, across = field.dims
    edge = float(field[across][-1] + (field[across][1] - field[across][0]) / 2)
    norm = PowerNorm(gamma, 0, top or 1)
    image = axes.imshow(field, colours, norm, origin="lower", extent=(-edge, edge, -edge, edge))
    axes.set(xlabel=f"{across} (mm)", ylabel=f"{up} (mm)")
    bar = axes.figure.colorbar(image, ax=axes, shrink=0.75, label=style.axis_label(field, name))
    bar.outline.set_visible(False)  # type: ignore[operator]
    return image


def evenly(count: int, most: int) -> list[int]:
    """At most so many of the places 0 to count - 1, with both ends."""
    return sorted(set(np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()))


def _views(fields: xr.Dataset) -> list[xr.Dataset]:
    """A line or a plane, or in space two sections where the tumour is widest at first."""
    if "z" not in fields.dims:
        return [fields if "y" in fields.dims else section(fields)]
    tumour = fields.u[0].fillna(0) + fields.i[0].fillna(0)
    views = []
    for name in ("z", "y"):
        held = tumour.sum([other for other in tumour.dims if other != name]).values
        fullest = np.flatnonzero(held >= 0.99 * held.max())
        views.append(fields.isel({name: fullest[fullest.size // 2]}).compute())
    return views


def start_figure(tumours: dict[str, xr.DataArray]) -> Figure:
    """Densities at the start, by a title."""
    views = [
        (name, view.u[0])
        for name, u in tumours.items()
        for view in _views(xr.Dataset({"u": u, "i": 0 * u}).expand_dims("frame"))
    ]
    figure, groups = style.wrapped_panels(len(views), (4, 3.2))
    for (axes,), (name, u) in zip(groups, views, strict=True):
        draw_map(axes, u, float(u.max()) / 0.7)
        cuts = [f"section at {key} = {float(u[key]):g} mm" for key in u.coords if key not in u.dims]
        axes.set_title(style.literal(", ".join(filter(None, [name, *cuts]))))
    return figure


def pictures(results: xr.Dataset, places: Sequence[int]) -> Iterator[Image.Image]:
    """One 256-colour picture of all densities for each chosen frame, all on the same scales."""
    fields = first_run(results).isel(frame=list(places))
    views, plane, looks = _views(fields), "y" in fields.dims, style.populations(model_of(results))
    figure, groups = style.wrapped_panels(len(fields), (3.5, 2.75), len(views))
    figure.set_dpi(95)
    canvas, artists, shown = FigureCanvasAgg(figure), [], []
    for group, key in zip(groups, map(str, fields), strict=True):
        top = max(float(frame.fillna(0).max()) for view in views for frame in view[key])
        for axes, field in zip(group, (view[key] for view in views), strict=True):
            shown.append(field)
            if plane:  # a square-root scale keeps sparse late frames visible beside the first
                artists.append(draw_map(axes, field[0], top, 0.5, looks[key]))
            else:
                artists += axes.plot(field.x, field[0], color=looks[key][1])
                axes.set(xlabel="x (mm)", ylabel=style.axis_label(field, looks[key][0]))
                axes.set_ylim(0, 1.05 * top or 1)
            for name in {"y", "z"} & set(field.coords) - set(field.dims) if plane else ():
                axes.set_title(f"section at {name} = {float(field[name]):g} mm")
    style.without_offsets(figure)
    heading = figure.suptitle("t")
    # The axes are drawn once, and each frame only adds what changes.
    for artist in (*artists, heading):
        artist.set_animated(True)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for place, time in enumerate(fields.frame.values):
        canvas.restore_region(background)
        heading.set_text(f"t = {time:g} h")
        for artist, field in zip(artists, shown, strict=True):
            (artist.set_data if plane else artist.set_ydata)(field[place].values)
        for artist in (*artists, heading):
            figure.draw_artist(artist)
        picture = Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")
        yield picture.quantize(256, dither=Image.Dither.NONE)
