"""One look for every figure, in Okabe and Ito's colours for colour-blind readers."""

import contextlib
import functools
import itertools
import re
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from viro_analysis.export import replacing
from viro_hpc.model.declaration import Model

BLUE, RED, PURPLE, GREEN = "#0072B2", "#D55E00", "#CC79A7", "#009E73"
YELLOW, CYAN, GREY = "#E69F00", "#56B4E9", "#666666"
SERIES = [BLUE, RED, GREEN, YELLOW, PURPLE, CYAN, "#000000", "#999999"]
POPULATIONS = {"u": ("uninfected", BLUE), "i": ("infected", RED), "v": ("virus", PURPLE)}
_FURTHER = [GREEN, YELLOW, CYAN, GREY]

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-9, 9),
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=SERIES),
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.4,
    "savefig.dpi": 130,
    "text.usetex": False,
}


def populations(model: Model) -> dict[str, tuple[str, str]]:
    """The name in words and the colour of each of a model's densities."""
    further = zip(model.densities[len(POPULATIONS) :], itertools.cycle(_FURTHER), strict=False)
    return POPULATIONS | {name: (model.meanings[name], colour) for name, colour in further}


def wrapped_panels(count: int, size: tuple[float, float], rows: int = 1) -> Any:
    """A figure and so many groups of `rows` axes, one above another, at most four groups wide."""
    lines = -(-count // 4)
    figure, grid = panels(lines * rows, -(-count // lines), size)
    groups = grid.reshape(lines, rows, -1).swapaxes(1, 2).reshape(-1, rows)
    for axes in groups[count:].ravel():
        axes.remove()
    return figure, groups[:count]


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Surround the making and saving of figures."""
    with matplotlib.rc_context(_STYLE | {"font.family": _fonts()}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|.* does not support .* natively")
        yield


@functools.cache
def _fonts() -> list[str]:
    """The usual font, and then those of this machine that have other scripts."""
    from matplotlib.font_manager import fontManager

    wide = "Noto Sans (CJK JP|JP|SC|KR|Arabic|Hebrew|Thai|Devanagari)"
    wide += "|Droid Sans Fallback|WenQuanYi.*|Arial Unicode MS"
    found = {
        each.name
        for each in fontManager.ttflist
        if re.fullmatch(wide, each.name) and each.weight == 400
    }
    return ["DejaVu Sans", *sorted(found)]


def _raised(power: int) -> str:
    return "10" + str(power).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def _in_full(value: float, place: float = 0) -> str:
    """Plain text, since typesetting mathematics takes longer than the rest of a small figure."""
    if value == 0 or 1e-4 <= abs(value) < 1e7:
        return f"{value:{',' * bool(abs(value) >= 1e4)}.7g}"
    digits, power = f"{value:.3e}".split("e")
    return f"{float(digits):g}\N{MULTIPLICATION SIGN}{_raised(int(power))}".removeprefix(
        "1\N{MULTIPLICATION SIGN}"
    )


def _tick(largest: float, value: float, place: float) -> str:
    return _in_full(value if abs(value) > 1e-12 * largest else 0)


def without_offsets(figure: Figure) -> None:
    """Write each tick whole, with no factor in the axis's corner."""
    for axis in (each for axes in figure.axes for each in (axes.xaxis, axes.yaxis)):
        largest = max(map(abs, axis.get_view_interval()))
        if type(axis.get_major_formatter()) is ScalarFormatter and not 1e-3 < largest < 1e4:
            axis.set_major_formatter(functools.partial(_tick, largest))
        elif axis.get_scale() == "log":
            narrow = np.ptp(np.log10(axis.get_view_interval())) < 1.6
            marks = (1, 3) if axis.axis_name == "x" else (1, 2, 3, 5, 7)
            axis.set_major_locator(LogLocator(subs=marks if narrow else (1,), numticks=9))
            axis.set_major_formatter(_in_full)
            axis.set_minor_formatter(NullFormatter())
        elif axis.get_scale() == "symlog" and axis.axis_name == "x":
            axis.set_major_formatter(_in_full)


def time_label(data: xr.Dataset | xr.DataArray) -> str:
    return f"time ({data.time.attrs.get('units', 'h')})"


def panels(rows: int, columns: int, size: tuple[float, float] = (4, 3), **options: Any) -> Any:
    """A figure and its grid of axes, with each panel of the given size in inches."""
    figure = Figure((size[0] * columns, size[1] * rows + 0.4), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def literal(text: str, width: int = 48) -> str:
    """A user's text, safe from matplotlib's reading of $ and of a leading _."""
    lines = "\n".join(textwrap.wrap(text, width, max_lines=3, placeholder="..."))
    return (" " if lines.startswith("_") else "") + lines.replace("$", r"\$")


def axis_label(values: xr.DataArray, name: str | None = None) -> str:
    unit = literal(values.attrs.get("units") or "1")
    unit = unit.replace("^2", "²").replace("^3", "³").replace("^d", "$^d$")
    return literal(name or str(values.name)) + (f" ({unit})" if unit != "1" else "")


def letter(axes: Any) -> None:
    """Put (a), (b) and so on before the titles."""
    for place, each in enumerate(np.ravel(axes)):
        each.set_title(f"({chr(97 + place)}) {each.get_title('left')}")


def shared_legend(figure: Figure, columns: int = 4) -> None:
    """One legend below all panels, with each label once."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def _power_of_ten(value: float, place: float) -> str:
    return f"{value:g}" if value < 1000 else _raised(round(np.log10(value)))


def count_scale(axes: Axes, most: float) -> None:
    """A logarithmic y axis that can also show 0."""
    axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    axes.minorticks_off()
    axes.yaxis.set_major_formatter(_power_of_ten)
    axes.set_ylim(-0.2, 3 * max(1, np.nan_to_num(most)))


def save(figure: Figure, stem: Path) -> Path:
    """Write STEM.pdf and STEM.png, and give the path of the latter."""
    without_offsets(figure)
    for suffix in (".png", ".pdf"):
        with replacing(stem.with_suffix(suffix)) as draft:
            figure.savefig(draft)
        figure.set_layout_engine("none")  # laying out once is enough
    return stem.with_suffix(".png")
