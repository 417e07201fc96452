"""The stored densities of one run."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from PIL import Image

from viro_analysis.figures import style
from viro_analysis.profiles import fields_of, section

_SPACE = ("frame", "y", "x", "r")


def draw_map(axes: Axes, field: xr.DataArray, top: float, gamma: float = 1.0) -> Any:
    """A density on the plane, from white to its population's colour and on to near black."""
    name, colour = style.POPULATIONS[str(field.name)]
    colours = LinearSegmentedColormap.from_list(name, [(0, "white"), (0.7, colour), (1, "#1a1a2e")])
    edge = float(field.x[-1] + (field.x[1] - field.x[0]) / 2)
    norm = PowerNorm(gamma, 0, top or 1)
    image = axes.imshow(field, colours, norm, origin="lower", extent=(-edge, edge, -edge, edge))
    axes.set(xlabel="x (mm)", ylabel="y (mm)")
    bar = axes.figure.colorbar(image, ax=axes, shrink=0.75, label=style.axis_label(field, name))
    bar.outline.set_visible(False)  # type: ignore[operator]
    return image


def first_run(results: xr.Dataset) -> xr.Dataset:
    """The fields at the first place along every dimension that is not space or time."""
    fields = fields_of(results)
    return fields.isel({name: 0 for name in fields.dims if name not in _SPACE})


def evenly(count: int, most: int) -> list[int]:
    """At most so many of the places 0 to count - 1, with both ends."""
    return sorted(set(np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()))


def pictures(results: xr.Dataset, places: Sequence[int]) -> Iterator[Image.Image]:
    """One 256-colour picture of u, i and v for each chosen frame, all on the same scales."""
    fields = first_run(results).isel(frame=list(places))
    plane = "y" in fields.dims
    fields = fields if plane else section(fields)
    figure, (row,) = style.panels(1, 3, (3.5, 2.75))
    figure.set_dpi(95)
    canvas, artists = FigureCanvasAgg(figure), []
    for axes, (key, (name, colour)) in zip(row, style.POPULATIONS.items(), strict=True):
        top = max(float(frame.fillna(0).max()) for frame in fields[key])
        if plane:  # a square-root scale keeps sparse late frames visible beside the full first one
            artists.append(draw_map(axes, fields[key][0], top, gamma=0.5))
        else:
            artists += axes.plot(fields.x, fields[key][0], color=colour)
            axes.set(xlabel="x (mm)", ylabel=style.axis_label(fields[key], name))
            axes.set_ylim(0, 1.05 * top or 1)
    heading = figure.suptitle("t")
    # The axes are drawn once, and each frame only adds what changes.
    for artist in (*artists, heading):
        artist.set_animated(True)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for place, time in enumerate(fields.frame.values):
        canvas.restore_region(background)
        heading.set_text(f"t = {time:g} h")
        for artist, key in zip(artists, style.POPULATIONS, strict=True):
            (artist.set_data if plane else artist.set_ydata)(fields[key][place].values)
        for artist in (*artists, heading):
            figure.draw_artist(artist)
        picture = Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")
        yield picture.quantize(256, dither=Image.Dither.NONE)
