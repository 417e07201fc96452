"""A run's stored densities as a GIF."""

from pathlib import Path

import xarray as xr

from viro_analysis.export import replacing
from viro_analysis.figures import style
from viro_analysis.figures.fields import evenly, pictures
from viro_analysis.profiles import fields_of

_MOST_FRAMES = 400


def animate(results: xr.Dataset, path: str | Path, frames_per_second: float = 8) -> Path:
    """Write a GIF of the densities. Of several runs it shows the first, so select one first."""
    if not frames_per_second > 0:
        raise ValueError("the frames per second must be greater than 0.")
    with style.styled():
        first, *rest = pictures(results, evenly(fields_of(results).frame.size, _MOST_FRAMES))
    with replacing(Path(path)) as draft:
        duration = 1000 / frames_per_second
        first.save(draft, "GIF", save_all=True, append_images=rest, duration=duration, loop=0)
    return Path(path)
