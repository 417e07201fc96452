"""Choosing and writing the datasets and figures that suit a job."""

import itertools
import math
from collections.abc import Hashable
from pathlib import Path

import matplotlib
import xarray as xr
from matplotlib.figure import Figure

from viro_analysis import burden, control
from viro_analysis.export import write_dataset
from viro_analysis.figures import ensembles, fields, style, sweeps
from viro_analysis.figures.ensembles import Series
from viro_analysis.indices import sensitivity, supports_indices
from viro_analysis.oscillations import late_extremes
from viro_analysis.report import answers
from viro_analysis.report.films import films_of
from viro_analysis.report.page import Page, Picture
from viro_analysis.results import is_continuum, keys_along, label_of, points, sweep_dimensions

_FEW = len(style.SERIES)
_MOST_CURVES, _MOST_VIOLINS = 24, 60
# Past this many values, a dataset over time is left for a notebook to make of a selection.
_MOST_OVER_TIME = 20_000_000


def _size(results: xr.Dataset) -> int:
    return math.prod(results.sizes[name] for name in sweep_dimensions(results))


def _dose_dimension(results: xr.Dataset) -> Hashable | None:
    """The longest dimension of three or more numbers, if the others make few enough curves."""
    numeric = [
        name
        for name in sweep_dimensions(results)
        if name != "sample"
        and results[keys_along(results, name)[0]].dtype.kind == "f"
        and len(set(results[keys_along(results, name)[0]].values)) >= 3
    ]
    along = max(numeric, key=lambda name: results.sizes[name], default=None)
    return along if along and _size(results) <= _FEW * results.sizes[along] else None


class Study:
    """Fills a page, and a folder with datasets and figures, from each experiment's results."""

    def __init__(self, results: dict[str, xr.Dataset], folder: Path, page: Page) -> None:
        self._results, self._folder, self._page = results, folder, page
        self._answers: list[answers.Answer] = []
        self._outcomes: dict[str, xr.Dataset] = {}

    def _prefix(self, name: str) -> str:
        return name if len(self._results) > 1 else ""

    def _add(self, figure: Figure, stem: Path, caption: str) -> None:
        self._page.pictures.append(Picture(caption, style.save(figure, stem)))

    def carry_out(self) -> list[str]:
        """Gives the answer as lines for a terminal."""
        total = sum(map(_size, self._results.values()))
        with style.styled():
            for name, results in self._results.items():
                self._experiment(name, results)
            if self._outcomes_known():
                self._side_by_side() if total <= _FEW else self._many_curves()
                self._page.films += films_of(self._results)
        if total > _FEW:
            self._page.lead.append(answers.overview(self._outcomes))
        self._page.tables.append(answers.answer_table(self._answers, total))
        return self._page.lead + [each.sentence() for each in self._answers if total <= _FEW]

    def _outcomes_known(self) -> bool:
        return any(each.final_burden.notnull().any() for each in self._outcomes.values())

    def _experiment(self, name: str, results: xr.Dataset) -> None:
        folder, prefix = self._folder / name, self._prefix(name)
        self._outcomes[name] = outcomes = burden.outcomes(results)
        data = {"outcomes": outcomes}
        if _size(results) * results.time.size <= _MOST_OVER_TIME:
            over_time = (
                control.poissonian_control
                if is_continuum(results)
                else control.control_probabilities
            )
            data |= {"control": over_time(results), "peak_control": control.peak_control(results)}
        if is_continuum(results):
            self._answers += answers.continuum_answers(prefix, outcomes)
        else:
            data["violin"] = burden.violin(results)
            self._answers += answers.agent_answers(prefix, data["violin"])
        if _size(results) > 1:
            data["late_extremes"] = late_extremes(results)
        if outcomes.final_burden.notnull().any():
            self._across_sweep(name, results, data)
        for stem, dataset in data.items():
            write_dataset(dataset, folder / stem)

    def _across_sweep(self, name: str, results: xr.Dataset, data: dict[str, xr.Dataset]) -> None:
        folder, prefix, along = self._folder / name, self._prefix(name), _dose_dimension(results)
        where = f" ({prefix})" if prefix else ""
        if supports_indices(results):
            data["sensitivity"] = indices = sensitivity(results, data["outcomes"])
            self._page.lead += answers.sensitivity_sentences(prefix, indices)
            caption = f"How much each parameter matters, with 95% bootstrap intervals{where}."
            self._add(sweeps.sensitivity_figure(indices), folder / "sensitivity", caption)
        if along and "violin" in data and results.seed.size > 1:
            from viro_analysis.dose import dose_response  # its optimiser is slow to import

            response = dose_response(results, str(keys_along(results, along)[0]))
            data["dose_response"] = response
            self._page.lead += answers.dose_sentences(prefix, response)
            if response.tcp.max() > response.tcp.min():
                caption = f"Final tumour control probability and its logistic fit{where}."
                self._add(sweeps.dose_figure(response), folder / "dose_response", caption)
        if along or _size(results) > _FEW or "sample" in results.dims:
            caption = f"Outcomes across the sweep, as means over the seeds{where}."
            self._add(sweeps.sweep_figure(data["outcomes"]), folder / "sweep", caption)
        if (
            along
            and "dose_response" in data
            and _size(results) > _FEW
            and results.sizes[along] <= _MOST_VIOLINS
        ):
            caption = (
                f"Final counts: a dot for each run with cells left, and a white median{where}."
            )
            self._add(sweeps.violins_figure(data["violin"], along), folder / "violin", caption)

    def _series(self) -> list[Series]:
        """Every point. Agents and a continuum at the same point share a colour."""
        found: list[Series] = []
        colours: dict[Hashable, str] = {}
        engines = [is_continuum(each) for each in self._results.values()]
        paired = len(set(engines)) == len(engines)
        for name, results in self._results.items():
            for point in points(results, sweep_dimensions(results)):
                label = label_of(results, point)
                colour = colours.setdefault(
                    label if paired else (name, label), style.SERIES[len(colours) % _FEW]
                )
                label = answers.joined(self._prefix(name), label) or (
                    "continuum" if is_continuum(results) else "agents"
                )
                found.append(Series(label, colour, results.isel(point)))
        return found

    def _side_by_side(self) -> None:
        series, later = self._series(), len(self._page.pictures)
        caption = (
            "Tumour and infection control over time: counted for agents (solid) and Poissonian "
            "for a continuum (dotted). Violins dot each run with cells left; the median is white."
        )
        self._add(ensembles.control_figure(series), self._folder / "control", caption)
        if not self._page.lead:  # with no fit or index to show, this figure is the answer
            self._page.pictures.insert(0, self._page.pictures.pop(later))
        caption = "Totals over time: the mean, and the band that holds 90%, of up to 1,000 runs."
        self._add(ensembles.totals_figure(series), self._folder / "totals", caption)

    def _many_curves(self) -> None:
        for name, results in itertools.islice(self._results.items(), _FEW):
            every = list(points(results, sweep_dimensions(results)))
            chosen = [every[place] for place in fields.evenly(len(every), _MOST_CURVES)]
            shade = matplotlib.colormaps["viridis"].resampled(len(chosen) + 2)
            series = [
                Series(
                    label_of(results, point) or name,
                    matplotlib.colors.to_hex(shade(place)),
                    results.isel(point),
                )
                for place, point in enumerate(chosen)
            ]
            few = len(series) <= _FEW
            caption = answers.joined(
                f"Mean totals at {len(series)} of {len(every):,} points", self._prefix(name)
            )
            caption += (
                "." if few else f", from dark ({series[0].label}) to light ({series[-1].label})."
            )
            self._add(
                ensembles.totals_figure(series, legend=few), self._folder / name / "totals", caption
            )
