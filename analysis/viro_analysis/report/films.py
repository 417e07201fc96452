"""The pictures behind a report's time slider."""

import io
import itertools

import xarray as xr
from PIL import Image

from viro_analysis.figures import fields
from viro_analysis.phrases import joined
from viro_analysis.profiles import first_run
from viro_analysis.report.page import Film
from viro_analysis.results import label_of, points, sweep_dimensions

_MOST_FILMS, _MOST_FRAMES = 6, 31


def _as_png(picture: Image.Image) -> bytes:
    picture.save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def films_of(results: dict[str, xr.Dataset]) -> list[Film]:
    """The first seed at a spread of points, of the experiments that store fields in space."""
    runs = [
        (name, each, point)
        for name, each in results.items()
        if "u" in each and {"x", "r"} & set(each.u.dims)
        for point in itertools.islice(points(each, sweep_dimensions(each)), 1000)
    ]
    films = []
    for place in fields.evenly(len(runs), _MOST_FILMS):
        name, each, point = runs[place]
        one, frames = each.isel(point), fields.evenly(each.frame.size, _MOST_FRAMES)
        if first_run(one).u.isel(frame=0).notnull().all():
            seed = f"seed {int(one.field_seed[0])}" if "field_seed" in one.dims else "continuum"
            label = joined(name if len(results) > 1 else "", label_of(each, point), seed)
            packed = list(map(_as_png, fields.pictures(one, frames)))
            films.append(Film(label, one.frame.values[frames].tolist(), packed))
    return films
