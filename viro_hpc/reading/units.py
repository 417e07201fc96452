"""Values and column titles with units, such as "21 days" and "p (1/day)"."""

import functools
import re
from typing import Any

from viro_hpc.reading.values import number, tidy

_VALUE = re.compile(
    r"\s*([+\-\u2212]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*((?:[^\W\d]|[/%°]|(?<=\s)1\s*/).*?)\s*"
)
_TITLE = re.compile(r"(.+?)\s*(?:\((.+)\)|\[(.+)\])")
# Words with small powers and nothing else, so that the parser has no arithmetic to do.
_UNIT = re.compile(r"(?:1(?= ?/)|[^\W\d]++(?:\^-?\d)?+|[ */()%°]){1,40}")
_POWERS = str.maketrans("⁻¹²³·\u2212\u03bc\xb5", "-123*-uu")
_DEFINED = (
    "cell = [cell]",
    "virion = [virion] = pfu = vp = particle",
    "micrometer_ = 1e-6 meter = microns",
    "@alias hour = hrs",
    "@alias week = wk = wks",
)


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    for line in _DEFINED:
        registry.define(line)
    return registry


def _parsed(text: str) -> Any:
    spelled = re.sub(r"\bper\b", "/", text.translate(_POWERS).replace("**", "^")).strip()
    spelled = re.sub(r"(?<=[^\W\d])(-?\d)", r"^\1", re.sub("^/", "1/", spelled))
    if not _UNIT.fullmatch(spelled):
        return None
    try:
        return _registry().Quantity(1.0, _registry().parse_units(spelled))
    except Exception:  # the parser raises many kinds, among them AssertionError
        return None


def _without_counts(quantity: Any) -> Any:
    for name in ("cell", "virion"):
        quantity = quantity / _registry().Unit(name) ** quantity.dimensionality[f"[{name}]"]
    return quantity


@functools.lru_cache(maxsize=256)
def factor(given: str, wanted: str) -> float:
    """What a value in one unit is multiplied by for another. Cells and virions may go unsaid."""
    if given == wanted:
        return 1.0
    if "^d" in wanted:
        raise ValueError(f"has a unit, but {wanted} varies with the geometry. Give a bare number")
    target: Any = _parsed("m/m" if wanted == "1" else wanted) if wanted else None
    readings = [each for each in map(_parsed, (given.lower(), given)) if each is not None]
    for found in readings if target is not None else ():
        for each in (target, _without_counts(target)):
            if found.dimensionality == each.dimensionality:
                return float((found / each).to("").magnitude)
    if target is None:
        raise ValueError(f"cannot be converted to {wanted or 'its unit'}. Give a bare number")
    cause = "is of the wrong kind" if readings else "is not known"
    like = "must be a bare number or a percentage" if wanted == "1" else f"needs one like {wanted}"
    raise ValueError(f"has the unit {given}, which {cause}: it {like}")


def in_unit(value: Any, unit: str) -> Any:
    """A number for text that has a unit. Anything else comes back as it is, and a list likewise."""
    if isinstance(value, list | tuple):
        return [in_unit(each, unit) for each in value]
    if not (isinstance(value, str) and (found := _VALUE.fullmatch(value))):
        return value
    if re.fullmatch(r"[eE][+-]?\d+", found[2]):
        return value
    return tidy(number(found[1]) * factor(found[2], unit))


def split_title(title: str) -> tuple[str, str]:
    """A column's name, and the unit in its brackets if it has any."""
    found = _TITLE.fullmatch(title.strip())
    return (found[1], (found[2] or found[3]).strip()) if found else (title.strip(), "")
