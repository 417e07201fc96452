"""The part of a report that treats experiments as the arms of a trial."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from viro_analysis.export import write_csv
from viro_analysis.figures import style, trials
from viro_analysis.phrases import amount, listed, threshold
from viro_analysis.report.arms import Arms, ByArm
from viro_analysis.report.page import Page, Picture, Table
from viro_analysis.trials import units
from viro_analysis.trials.effects import ONE_SEED, compare, responders
from viro_analysis.trials.runs import RESPONSE
from viro_analysis.trials.survival import kaplan_meier

_MOST_GROUPS = 12


def _percent(share: float) -> str:
    return f"{share:.0%}"


def _estimate(value: Any, low: Any, high: Any, shown: Callable[[float], str] = amount) -> str:
    value, low, high = float(value), float(low), float(high)
    if not math.isfinite(value):
        return ""
    if not math.isfinite(high):
        return shown(value) + f" (at least {shown(low)})" * math.isfinite(low)
    return f"{shown(value)} ({shown(low)} to {shown(high)})"


def _effect(effects: xr.Dataset, outcome: str, name: str = "difference") -> str:
    one, start = effects.sel(outcome=outcome), "" if name == "difference" else f"{name}_"
    shown = _percent if outcome == "response_rate" and not start else amount
    return _estimate(one[name], one[f"{start}low"], one[f"{start}high"], shown)


def _any_progress(*arms: xr.Dataset) -> bool:
    return any((each.progressed == 1).any() for each in arms)


def _delay(effects: xr.Dataset, *arms: xr.Dataset) -> str:
    """Arms that are wholly censored have equal times, which shows no equality."""
    return _effect(effects, "time_to_progression") if _any_progress(*arms) else "none progress"


def _inhibition(effects: xr.Dataset) -> str:
    value, low, high = (effects[f"growth_inhibition{end}"] for end in ("", "_low", "_high"))
    return _estimate(value, low, high, _percent)


def _share(runs: xr.DataArray) -> str:
    return _estimate(*units.mean_of(runs, share=True)[:3], _percent)


def _count(arm: xr.Dataset) -> int:
    return int(np.isfinite(units.table_of(arm.final_burden)).any(axis=1).sum())


def _tidy(parts: dict[Any, xr.Dataset], names: list[str]) -> pd.DataFrame:
    tables = {
        key: (each if each.dims else each.expand_dims("row"))
        .to_dataframe()
        .reset_index(drop=not each.dims)
        for key, each in parts.items()
    }
    names = [name + "_" * any(name in each for each in tables.values()) for name in names]
    return pd.concat(tables, names=names).reset_index(names).reset_index(drop=True)


class Trial:
    def __init__(self, arms: Arms, folder: Path, page: Page, choices: dict[str, Any]) -> None:
        self._folder, self._page, self._choices = folder / "trial", page, choices
        self._trial, self._arms = arms, arms.compared
        self._control, self._unit = arms.control, arms.unit

    def carry_out(self) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ONE_SEED)  # the page's lead says it
            self._fill()

    def _fill(self) -> None:
        arms = self._arms
        order = [self._control, *(name for name in arms if name != self._control)]
        pairs = {(b, a): compare(arms[b], arms[a]) for a, b in itertools.combinations(order, 2)}
        effects = {name: each for (name, other), each in pairs.items() if other == self._control}
        curves = {name: kaplan_meier(each) for name, each in self._trial.whole.items()}
        write_csv(_tidy(self._trial.whole, ["arm"]), self._folder / "responses.csv")
        write_csv(_tidy(curves, ["arm"]), self._folder / "survival.csv")
        self._page.lead += self._sentences(effects)
        self._arm_table(curves)
        if pairs:
            write_csv(_tidy(pairs, ["arm", "against"]), self._folder / "differences.csv")
            self._difference_table(
                {k: e for k, e in pairs.items() if len(arms) <= 4 or self._control in k}
            )
        self._groups()
        self._responders()
        self._figures(curves, effects)
        self._page.cautions += self._trial.cautions()

    def _sentences(self, effects: ByArm) -> Iterator[str]:
        if effects:
            drawn = " of the fit's draws" * units.are_draws(self._arms[self._control])
            yield f"Against {self._control}, with 95% intervals{drawn}:"
        for name, effect in effects.items():
            censored = any((self._arms[e].progressed == 0).any() for e in (name, self._control))
            within = f", counted up to {self._trial.end:g} {self._unit}," * censored
            time = effect.sel(outcome="time_to_progression")
            unclear = ", which is no clear difference" * bool(time.low <= 0 <= time.high)
            growth = f"; growth inhibition {_inhibition(effect)}" * bool(_inhibition(effect))
            change = (
                f"the mean time to progression{within} changes by "
                f"{_effect(effect, 'time_to_progression')} {self._unit}{unclear}"
            )
            if not _any_progress(self._arms[name], self._arms[self._control]):
                change = f"no tumour of either arm progresses by {self._trial.end:g} {self._unit}"
            yield f"{name}: {change}{growth}."
        if any(map(units.share_one_seed, self._arms.values())):
            yield ONE_SEED

    def _arm_table(self, curves: ByArm) -> None:
        size, choices = self._choices.get("size", "cells"), self._choices
        past = threshold(choices)
        first = choices.get("response_from", 0) / (24 if self._unit == "days" else 1)
        caption = (
            f"The arms, with 95% intervals. A tumour progresses past {past}, and responds if it "
            f"falls by {choices.get('response', RESPONSE):.0%} in {size}"
            + f", at {first:g} {self._unit} or later" * bool(first)
            + "."
        )
        rows = [
            [
                name,
                f"{_count(arm):,}",
                _estimate(curves[name]["median"], curves[name].median_low, curves[name].median_high)
                or "not reached",
                _share(arm.responded),
            ]
            for name, arm in self._arms.items()
        ]
        who = "Patients" if self._arms[self._control].sizes.get("sample", 1) > 1 else "Runs"
        header = ["Arm", who, f"Median time to progression ({self._unit})", "Response rate"]
        if any((each == 1).any() for each in self._trial.cleared.values()):
            header.append("Tumour control")
            for row in rows:
                cleared = self._trial.cleared.get(row[0])
                row.append("" if cleared is None else _share(cleared))
        self._page.tables.append(Table(caption, header, rows))

    def _difference_table(self, pairs: dict[tuple[str, str], xr.Dataset]) -> None:
        rows = []
        for (name, other), each in pairs.items():
            time = each.sel(outcome="time_to_progression")
            pair = self._arms[name], self._arms[other]
            spread = f"{amount(float(time.spread_low))} to {amount(float(time.spread_high))}"
            rows.append(
                [
                    f"{name} against {other}",
                    _delay(each, *pair),
                    spread * (bool(time.spread_low.notnull()) and _any_progress(*pair)),
                    _effect(each, "response_rate"),
                    _inhibition(each),
                    *(
                        _effect(each, outcome, "animals")
                        for outcome in ("time_to_progression", "final_burden")
                    ),
                ]
            )
        caption = (
            "Differences, each with its own 95% interval, and paired where arms share patients. A "
            "run that does not progress counts with its end. Animals are for each arm of a real "
            "experiment, at 80% power, if they vary as this cohort does and have no "
            "error of measurement."
        )
        header = [
            "Arms",
            f"Mean time to progression ({self._unit})",
            "In 95% of patients",
            "Response rate",
        ]
        header += ["Growth inhibition", "Animals, by time", "Animals, by final burden"]
        self._page.tables.append(Table(caption, header, rows))

    def _groups(self) -> None:
        control, rows, found = self._arms[self._control], [], {}
        titles = [key for key, each in control.coords.items() if each.attrs.get("role") == "group"]
        for key in (each for each in titles if len(set(control[each].values)) <= _MOST_GROUPS):
            title = control[key].attrs["long_name"]
            for word, (name, arm) in itertools.product(
                dict.fromkeys(control[key].values), self._arms.items()
            ):
                if key in arm.coords and (arm[key] == word).any():
                    own, usual = (
                        each.isel(sample=each[key].values == word) for each in (arm, control)
                    )
                    gain = ["", ""]
                    if name != self._control and own.sample.size > 1:
                        found[title, word, name] = effect = compare(own, usual)
                        gain = [_delay(effect, own, usual), _inhibition(effect)]
                    rate = _share(own.responded) if own.sample.size > 1 else "too few patients"
                    rows.append([f"{title}: {word}", name, f"{own.sample.size:,}", rate, *gain])
        if found:
            write_csv(_tidy(found, ["column", "group", "arm"]), self._folder / "groups.csv")
        if rows:
            header = [
                "Group",
                "Arm",
                "Patients",
                "Response rate",
                f"Time to progression, against {self._control} ({self._unit})",
                "Growth inhibition",
            ]
            self._page.tables.append(Table("Groups within the cohort.", header, rows))

    def _responders(self) -> None:
        found = {
            name: responders(arm)
            for name, arm in self._arms.items()
            if arm.sizes.get("sample", 1) > 1
        }
        rows = []
        for name, each in found.items():
            clear = each.isel(parameter=((each.low > 0) | (each.high < 0)).values)
            ways = []
            for one in (clear.isel(parameter=place) for place in range(clear.parameter.size)):
                ways.append(f"{'higher' if one.low > 0 else 'lower'} {one.parameter.item()}")
                means = (amount(float(one[side])) for side in ("responders", "others"))
                rows.append(
                    [
                        name,
                        one.parameter.item(),
                        *means,
                        _estimate(one.difference, one.low, one.high),
                    ]
                )
            self._page.lead += [f"{name}: responders have {listed(ways)}."] if ways else []
        if found:
            write_csv(_tidy(found, ["arm"]), self._folder / "responders.csv")
        if rows:
            caption = (
                "What sets responders apart. An arm's 95% intervals hold for all its "
                "parameters at once."
            )
            self._page.tables.append(
                Table(caption, ["Arm", "Parameter", "Responders", "Others", "Difference"], rows)
            )

    def _figures(self, curves: ByArm, effects: ByArm) -> None:
        colours = dict(zip(self._arms, itertools.cycle(style.SERIES), strict=False))
        response = self._choices.get("response", RESPONSE)
        figures = {
            "survival": (
                "Kaplan-Meier curves with 95% bands. A tick marks the runs that are censored.",
                trials.survival_figure(curves, colours),
            ),
            "waterfall": (
                "Best responses, as means over a patient's seeds. A bar past the dashed "
                "line is a response.",
                trials.waterfall_figure(self._arms, colours, response),
            ),
        }
        if effects:
            figures["effects"] = (
                f"Each arm against {self._control}, with 95% intervals.",
                trials.effects_figure(effects, colours),
            )
        for stem, (caption, figure) in figures.items():
            self._page.pictures.append(Picture(caption, style.save(figure, self._folder / stem)))
        if effects:
            self._page.answer = self._folder / "survival.png"
