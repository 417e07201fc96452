"""Choosing and writing the datasets and figures that suit a job."""

import itertools
import math
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import matplotlib
import xarray as xr
from matplotlib.figure import Figure

from viro_analysis import burden, control
from viro_analysis.export import write_csv, write_dataset
from viro_analysis.figures import ensembles, fields, style, sweeps
from viro_analysis.figures.burdens import burden_figure
from viro_analysis.figures.ensembles import Series
from viro_analysis.indices import sensitivity, supports_indices
from viro_analysis.oscillations import late_extremes
from viro_analysis.phrases import joined
from viro_analysis.report import answers
from viro_analysis.report.arms import arms_of
from viro_analysis.report.films import films_of
from viro_analysis.report.page import Page, Picture
from viro_analysis.report.totals import totals_table
from viro_analysis.report.trial import Trial
from viro_analysis.results import (
    is_continuum,
    keys_along,
    label_of,
    points,
    settings_of,
    sweep_dimensions,
)
from viro_analysis.scales import as_size, in_days
from viro_hpc.model.names import file_stem

_FEW = len(style.SERIES)
_MOST_CURVES, _MOST_VIOLINS = 24, 60
# Past this many values, a dataset over time is left for a notebook to make of a selection.
_MOST_OVER_TIME = 20_000_000
_VIOLINS = (
    "Violins dot each surviving tumour, with a white median. A black bar is the share that died out"
)


def _size(results: xr.Dataset) -> int:
    return math.prod(results.sizes[name] for name in sweep_dimensions(results))


def _is_dose(key: Hashable) -> bool:
    return key == "V_0" or str(key).endswith((".dose", ".density"))


def _dose_key(results: xr.Dataset) -> Hashable | None:
    """A dose, or else the key with the most numbers, if the others make few enough curves."""
    keys = [
        key
        for name in sweep_dimensions(results)
        for key in keys_along(results, name)
        if name != "sample"
        and results[key].dtype.kind == "f"
        and len(set(results[key].values)) >= 3
    ]
    key = max(keys, key=lambda key: (_is_dose(key), results[key].size), default=None)
    return (
        key
        if key and _size(results) <= (_MOST_CURVES if _is_dose(key) else _FEW) * results[key].size
        else None
    )


class Study:
    """Fills a page, and a folder with datasets and figures, from each experiment's results.

    `choices` are those of the job's [report] table.
    """

    def __init__(
        self, results: dict[str, xr.Dataset], folder: Path, page: Page, choices: dict[str, Any]
    ) -> None:
        self._results, self._folder, self._page, self._choices = results, folder, page, choices
        self._scale = choices.get("size", "cells"), choices.get("packing")
        self._answers: list[answers.Answer] = []
        self._outcomes: dict[str, xr.Dataset] = {}
        self._finals: dict[str, xr.DataArray] = {}
        self._known: dict[str, dict[str, xr.Dataset]] = {}  # what figures can use again
        self._responses: dict[Hashable, dict[str, xr.Dataset]] = {}  # by key and experiment

    def _prefix(self, name: str) -> str:
        return name if len(self._results) > 1 else ""

    def _add(self, figure: Figure, stem: Path, caption: str, answers: bool = False) -> None:
        self._page.pictures.append(Picture(caption, path := style.save(figure, stem)))
        self._page.answer = self._page.answer or (path if answers else None)

    def carry_out(self, tumours: dict[str, xr.DataArray]) -> list[str]:
        """Gives the answer as lines for a terminal. `tumours` are drawn as they start."""
        total, page = sum(map(_size, self._results.values())), self._page
        with style.styled():
            self._burdens()
            if arms := arms_of(self._results, self._choices, page.cautions):
                Trial(arms, self._folder, page, self._choices).carry_out()
            for name, results in self._results.items():
                self._experiment(name, results)
            for responses in self._responses.values():
                figure = sweeps.dose_figure({self._prefix(n): e for n, e in responses.items()})
                stem = self._folder / file_stem(next(iter(responses))) / "dose_response"
                self._add(
                    figure, stem, "Final tumour control probability, and logistic fits.", True
                )
            if any(each.final_burden.notnull().any() for each in self._outcomes.values()):
                self._side_by_side() if total <= _FEW else self._many_curves()
                page.films += films_of(self._results)
            if tumours:
                named = {name * (len(tumours) > 1): each for name, each in tumours.items()}
                self._add(
                    fields.start_figure(named), self._folder / "start", "The tumour at the start."
                )
        table, cut = totals_table(self._results, self._choices)
        write_csv(table, self._folder / "totals.csv")
        page.cautions += filter(None, [cut])
        if total > _FEW and not (arms and len(arms.compared) > 1):
            page.lead.append(answers.overview(self._outcomes))
        if self._is_a_choice():
            page.lead += filter(None, [answers.lowest_burden(self._finals)])
        if total <= _MOST_CURVES or not arms:
            page.tables.append(answers.answer_table(self._answers, total))
        return page.lead + [each.sentence() for each in self._answers if total <= _FEW]

    def _is_a_choice(self) -> bool:
        """Whether the cases are treatments, rather than patients, engines or geometries."""
        kinds = {
            (is_continuum(e), settings_of(e).get("geometry"), float(e.time[-1]))
            for e in self._results.values()
        }
        return len(kinds) == 1 and not any("sample" in each.dims for each in self._results.values())

    def _experiment(self, name: str, results: xr.Dataset) -> None:
        folder, prefix = self._folder / file_stem(name), self._prefix(name)
        self._outcomes[name] = outcomes = burden.outcomes(results)
        data = {"outcomes": outcomes}
        if _size(results) * results.time.size <= _MOST_OVER_TIME:
            data["control"] = control.control_over_time(results)
            data["peak_control"] = control.peaks_of(data["control"], results)
        if is_continuum(results):
            final = as_size(outcomes.final_burden, results, *self._scale)
            self._answers += answers.continuum_answers(prefix, outcomes, final)
        else:
            data["violin"] = burden.violin(results)
            final = as_size(data["violin"].final, results, *self._scale)
            self._answers += answers.agent_answers(prefix, data["violin"], final)
        self._finals[name] = final
        if _size(results) <= _FEW:
            self._known[name] = {key: data[key] for key in ("violin", "control") if key in data}
        if _size(results) > 1:
            data["late_extremes"] = late_extremes(results)
        if outcomes.final_burden.notnull().any():
            self._across_sweep(name, results, data)
        for stem, dataset in data.items():
            write_dataset(dataset, folder / stem)

    def _across_sweep(self, name: str, results: xr.Dataset, data: dict[str, xr.Dataset]) -> None:
        folder, prefix, key = self._folder / file_stem(name), self._prefix(name), _dose_key(results)
        where, dimensions = f" ({prefix})" if prefix else "", sweep_dimensions(results)
        if supports_indices(results):
            data["sensitivity"] = indices = sensitivity(results, data["outcomes"])
            self._page.lead += answers.sensitivity_sentences(prefix, indices)
            caption = f"How much each parameter matters, with 95% bootstrap intervals{where}."
            self._add(sweeps.sensitivity_figure(indices), folder / "sensitivity", caption, True)
        if key and "violin" in data and results.seed.size > 1:
            from viro_analysis.dose import dose_response  # its optimiser is slow to import

            data["dose_response"] = response = dose_response(results, str(key))
            if response.tcp.max() > response.tcp.min():
                self._page.lead += answers.dose_sentences(prefix, response)
                self._responses.setdefault(key, {})[name] = response
        caption = f"Outcomes across the sweep, as means over the seeds{where}."
        mapped = len(dimensions) == 2 and "sample" not in dimensions
        if mapped:
            self._add(
                sweeps.map_figure(data["outcomes"], *dimensions[::-1]), folder / "map", caption
            )
        if key or _size(results) > _FEW or "sample" in dimensions:
            self._add(sweeps.sweep_figure(data["outcomes"]), folder / "sweep", caption)
            if mapped and min(results.sizes[each] for each in dimensions) > _FEW:
                self._page.pictures.pop()  # it is the same map
        if (
            key
            and "dose_response" in data
            and _FEW < _size(results) <= _FEW * min(results[key].size, _MOST_VIOLINS)
        ):
            figure = sweeps.violins_figure(data["violin"], results[key].dims[0])
            self._add(figure, folder / "violin", f"{_VIOLINS}{where}.")

    def _shown(self, data: xr.Dataset) -> xr.Dataset:
        return in_days(data) if self._choices.get("time") == "days" else data

    def _series(self, whole: tuple[str, ...] = (), most: int = _MOST_CURVES) -> list[Series]:
        """Each point, or an even choice. Agents and a continuum at one point share a colour."""
        every = [(name, self._shown(results)) for name, results in self._results.items()]
        cases = []
        for name, results in every[:most]:
            dimensions = [each for each in sweep_dimensions(results) if each not in whole]
            own = list(points(results, dimensions))
            chosen = fields.evenly(len(own), max(1, most // len(every)))
            cases += [(name, results, own[place]) for place in chosen]
        engines = [is_continuum(each) for each in self._results.values()]
        shade = matplotlib.colormaps["viridis"].resampled(len(cases) + 2)
        found, colours, paired = [], dict[Hashable, str](), len(set(engines)) == len(engines)
        for place, (name, results, point) in enumerate(cases):
            label = label_of(results, point)
            colour = colours.setdefault(
                label if paired else (name, label), style.SERIES[len(colours) % _FEW]
            )
            colour = colour if len(cases) <= _FEW else matplotlib.colors.to_hex(shade(place))
            label = joined(self._prefix(name), label) or (
                "continuum" if is_continuum(results) else "agents"
            )
            known = {k: self._shown(e).isel(point) for k, e in self._known.get(name, {}).items()}
            found.append(Series(label, colour, results.isel(point), known))
        return found

    def _burdens(self) -> None:
        series = self._series(
            whole=("sample",), most=max(_MOST_CURVES, min(200, len(self._results)))
        )
        caption = "The burden over time: the mean of the runs and the band that holds 90% of them. "
        if len(series) > _FEW:
            caption = f"The mean burden of {len(series)} cases, {_from_dark_to_light(series)}. "
        caption += "Triangles mark doses, and diamonds changes of a parameter."
        self._add(burden_figure(series, *self._scale), self._folder / "burden", caption)

    def _side_by_side(self) -> None:
        series = self._series(most=_FEW * len(self._results))
        caption = (
            "Tumour and infection control over time: counted for agents (solid) and Poissonian "
            f"for a continuum (dotted). {_VIOLINS}."
        )
        ends = any(each.extinction_probability.max() > 0.01 for each in self._outcomes.values())
        self._add(ensembles.control_figure(series), self._folder / "control", caption, ends)
        caption = "Totals over time: the mean, and the band that holds 90%, of up to 1,000 runs."
        self._add(ensembles.totals_figure(series), self._folder / "totals", caption)

    def _many_curves(self) -> None:
        for name, results in itertools.islice(self._results.items(), _FEW):
            series = Study({name: results}, self._folder, self._page, self._choices)._series()
            few = len(series) <= _FEW
            caption = joined(
                f"Mean totals at {len(series)} of {_size(results):,} points", self._prefix(name)
            )
            caption += "." if few else f", {_from_dark_to_light(series)}."
            figure = ensembles.totals_figure(series, legend=few)
            self._add(figure, self._folder / file_stem(name) / "totals", caption)


def _from_dark_to_light(series: list[Series]) -> str:
    return f"from dark ({series[0].label}) to light ({series[-1].label})"
