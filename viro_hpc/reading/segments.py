"""Which pixels of a picture are tumour, and what else they could have meant."""

from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator

from viro_hpc.errors import InputError
from viro_hpc.reading.images import Picture
from viro_hpc.reading.values import Number, Record, Switch, plain, word

Pixels = NDArray[np.bool_]
_TINTED = 40  # red, green and blue differ by more than this in a colour, and by less in a grey
_SMALL_LABELS = 32


def _listed(value: Any) -> list[Any]:
    return plain(value) if isinstance(plain(value), list) else [value]


def _channel(value: Any) -> Any:
    return "colour" if word(value) == "color" else word(value)


class Reading(Record):
    """The keys of a [[shape]] that settle how its file is read."""

    by: Annotated[Literal["brightness", "colour", "opacity"], BeforeValidator(_channel)] | None = (
        None
    )
    labels: Annotated[tuple[Number, ...], BeforeValidator(_listed)] | None = None
    threshold: Number | None = None
    invert: Switch = None
    fill: Switch = None
    crop: Switch = None


def _box(pixels: Pixels) -> tuple[slice, ...]:
    others = (tuple(set(range(pixels.ndim)) - {axis}) for axis in range(pixels.ndim))
    held = (np.flatnonzero(pixels.any(axis=each)) for each in others)
    return tuple(slice(each[0], each[-1] + 1) for each in held)


def _edge(values: NDArray[Any], shown: Pixels) -> NDArray[Any]:
    """The values on the rim of all that is shown, in each layer."""
    inner = np.zeros_like(shown)
    inner[..., 1:-1, 1:-1] = shown[..., 2:, 1:-1] & shown[..., :-2, 1:-1]
    inner[..., 1:-1, 1:-1] &= shown[..., 1:-1, 2:] & shown[..., 1:-1, :-2]
    return values[shown & ~inner]


def _some(values: NDArray[Any]) -> str:
    listed = [f"{value:g}" for value in values[:6].tolist()]
    return ", ".join(listed) + ", ..." * (values.size > 6)


def _in_patches(values: NDArray[Any], chosen: Pixels) -> bool:
    """Whether most of these pixels have their like beside and above them, as labels do."""
    same = (values[..., 1:, 1:] == values[..., :-1, 1:]) & (
        values[..., 1:, 1:] == values[..., 1:, :-1]
    )
    return bool((same & chosen[..., 1:, 1:]).sum() > chosen.sum() / 2)


class _Reader:
    def __init__(self, picture: Picture, how: Reading) -> None:
        self._picture, self._how, self.notes = picture, how, list[str]()
        opacity = picture.opacity
        self.shown = np.ones(picture.values.shape, bool)
        if opacity is not None and opacity.any():
            self.shown = opacity > opacity.max() // 2

    def _settled(self) -> bool:
        return bool(self._how.by or self._how.labels or self._how.threshold is not None)

    def _note(self, text: str) -> None:
        self.notes += [] if self._settled() else [text]

    def _by_number(self) -> Pixels:
        values = self._picture.values
        if (found := np.unique(values[values != 0])).size > 1:
            whole = (found == np.rint(found)).all() and found.size < 100
            self._note(
                f"the mask holds the values {_some(found)}, and all but 0 were read as tumour. "
                + ("To pick some, set labels = [...]." if whole else "To cut, set threshold.")
            )
        return values != 0

    def _by_brightness(self, values: NDArray[Any], dark: bool = False) -> Pixels:
        """The light pixels. With `dark`, it is the others that are wanted."""
        levels, half = np.unique(values[self.shown]), values[self.shown].max() / 2
        if levels.size <= 2:
            return values > (levels[0] if levels.size == 2 else half)
        middle = self.shown & (values > levels[0]) & (values < levels[-1])
        labelled = levels[-1] < _SMALL_LABELS and (levels == np.rint(levels)).all()
        if self._picture.kind == "exact" and (labelled or _in_patches(values, middle)):
            ground = levels[-1 if dark else 0]
            self._note(
                f"the mask has the levels {_some(levels)}, and all but {ground:g} were read as "
                "tumour. To pick some, set labels = [...] or threshold."
            )
            return values == ground if dark else values > ground
        light = values > half
        unclear = self.shown & (values > half / 2) & (values < half * 1.5)
        if unclear.sum() > min((light & self.shown).sum(), (~light & self.shown).sum()) / 4:
            self._note(
                f"the mask has many grey levels, and was cut at {half:g}, half the brightest. "
                "To cut elsewhere, set threshold."
            )
        return light

    def _by_colour(self, colours: NDArray[np.uint8], tint: NDArray[Any]) -> Pixels:
        """What differs from a plain ground, or else what is coloured in a grey scan."""
        tinted = self.shown & (tint > np.median(tint[tint > _TINTED]) / 2)
        ground = np.median(_edge(colours, self.shown), axis=0).astype(np.int16)
        gap = abs(colours - ground).max(axis=-1)
        greys = self.shown & (tint <= _TINTED) & (gap > _TINTED)
        scan = np.unique(self._picture.values[greys]).size > 4 and greys.sum() > tinted.sum() / 4
        if self._how.by == "colour" or (scan and np.ptp(ground) <= _TINTED):
            self._note(
                "the mask has colour over a grey picture, and the colour was read as tumour. "
                'Set by = "colour" to confirm, or by = "brightness".'
            )
            return tinted
        differs = gap > np.median(gap[gap >= min(_TINTED, gap.max())]) / 2
        if flat := self._picture.kind == "exact" and _in_patches(gap, self.shown & (gap > 0)):
            differs = gap > 0
        if greys.sum() > tinted.sum() / 4 or (
            np.ptp(colours[differs], axis=0).max() > 160 and flat
        ):
            self._note(
                "the mask has several colours, and all but its edge's were read as tumour. "
                'To pick some, set by = "colour", or a threshold of brightness.'
            )
        return differs

    def _is_cut_out(self) -> bool:
        """Whether what is opaque is the tumour, rather than a picture of it."""
        if self.shown.all():
            return False
        values = self._picture.values
        plain = np.ptp(values[self.shown]) <= values[self.shown].max() / 4
        framed = (
            self.shown[_box(self.shown)].mean() > 0.9 and np.ptp(_edge(values, self.shown)) < 32
        )
        if not (plain or framed):
            self._note(
                "the mask has a transparent part, and all the rest was read as tumour, light or "
                'dark. Set by = "opacity" to confirm, or by = "brightness".'
            )
        return bool(plain or not framed)

    def tumour(self) -> Pixels:
        (values, colours, _, kind, _), how = self._picture, self._how
        invert = bool(how.invert)
        if how.labels:
            if missing := [each for each in how.labels if not (values == each).any()]:
                raise InputError(
                    f"no pixel is {missing[0]:g}. There are {_some(np.unique(values))}."
                )
            return (np.isin(values, how.labels) != invert) & self.shown
        if how.threshold is not None:
            return ((values > how.threshold) != invert) & self.shown
        if kind == "numbers":
            return self._by_number() != invert
        if how.by == "opacity" or (not how.by and self._is_cut_out()):
            return self.shown != invert
        tint = np.zeros(1) if colours is None else np.ptp(colours, axis=-1) * self.shown
        if colours is not None and how.by != "brightness" and (tint > _TINTED).any():
            found = self._by_colour(colours, tint) & self.shown
            # `invert` asks for the darker part, which the colour may be already.
            rest = self.shown & ~found
            darker = rest.any() and found.any() and values[found].mean() < values[rest].mean()
            return rest if invert and not darker else found
        if how.by == "colour":
            raise InputError('the mask has no colour. Leave out by = "colour".')
        return (self._by_brightness(values, invert) != invert) & self.shown


def _filled(tumour: Pixels) -> Pixels:
    from scipy.ndimage import binary_fill_holes

    return np.reshape(
        [binary_fill_holes(e) for e in tumour.reshape(-1, *tumour.shape[-2:])], tumour.shape
    )


def tumour_in(picture: Picture, how: Reading) -> tuple[Pixels, list[str]]:
    """The tumour's pixels, and a sentence on each choice that no key has settled."""
    reader = _Reader(picture, how)
    tumour, notes = reader.tumour(), reader.notes
    if not tumour.any():
        raise InputError("the mask holds no tumour. Light pixels are tumour, unless invert = true.")
    if _edge(tumour, reader.shown).mean() > 0.9 and (reader.shown & ~tumour).any():
        notes.append(
            "the mask's edge was read as tumour. If that is the background, "
            "change invert: it is true for a dark tumour on a light ground."
        )
    elif how.fill is None and _filled(part := tumour[_box(tumour)]).sum() > 2 * part.sum():
        notes.append(
            "the mask's tumour is hollow, and may be only an outline. "
            "Set fill = true to fill it, or fill = false to keep it."
        )
    tumour = _filled(tumour) if how.fill else tumour
    return tumour[_box(tumour)] if how.crop else tumour, notes
