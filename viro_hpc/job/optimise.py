"""The [optimise] table."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from pydantic import Field

from viro_hpc.errors import InputError, Spelling, brief, standard_keys, suggestion
from viro_hpc.job.bounds import read_bounds
from viro_hpc.job.fit import Whole
from viro_hpc.job.grid import SLACK, grid_of
from viro_hpc.job.initial import injected_density, reach_of
from viro_hpc.job.plan import Experiment
from viro_hpc.job.report import converted
from viro_hpc.job.settings import Settings
from viro_hpc.model.outcomes import OUTCOMES, PROGRESSION
from viro_hpc.reading.values import Count, Positive, Record, validated

_SENSES = {"minimize": "minimise", "maximize": "maximise"}


class Optimise(Record):
    minimise: str | None = None
    maximise: str | None = None
    experiment: str
    total_dose: Positive | None = None
    points: Annotated[Count, Field(ge=12, le=100_000)]  # protocols to try
    fresh_seeds: Annotated[Count, Field(ge=2, le=100_000)]
    seed: Whole = 1
    parameters: dict[str, dict[str, Any]]

    @property
    def outcome(self) -> str:
        return self.minimise or self.maximise or ""


def threshold_of(document: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a resolved job's [report] on which its search depends."""
    goal, report = document.get("optimise", {}), document.get("report", {})
    if "time_to_progression" not in map(goal.get, _SENSES.values()):
        return {}
    if "progression_size" not in report:
        return {"progression": report.get("progression", PROGRESSION)}
    return {key: report[key] for key in ("progression_size", "size", "packing") if key in report}


def adds_to_the_dose(key: str) -> bool:
    return key.startswith("injection.") and key.endswith((".dose", ".density", ".count"))


def total_dose(settings: Settings) -> float:
    """Of all injections of the virus, or if there is none of all injections."""
    total, virus = 0.0, [each for each in settings.injection if each.target == "v"]
    for dose in virus or settings.injection:
        amount = dose.dose
        if amount is None:
            grid = grid_of(settings).near(reach_of(dose))[0]
            amount = float((injected_density(dose, grid) * grid.sizes).sum())
        total += amount * dose.doses
    return total


def _chosen(given: Any, experiments: Sequence[Experiment]) -> Experiment:
    names = [each.name for each in experiments]
    if given is None and len(names) > 1:
        raise InputError(
            f'[optimise] works on one experiment. Name it: experiment = "{names[-1]}".'
        )
    if not (name := names[0] if given is None else Spelling(names).of(given)):
        raise InputError(
            f"[optimise] there is no experiment {brief(given)}. {suggestion(str(given), names)}"
        )
    experiment = experiments[names.index(name)]
    if swept := [axis.name for axis in experiment.axes if axis.design is None]:
        raise InputError(
            f"[optimise] takes one case or a [sample], but {swept[0]} is swept. Remove that."
        )
    return experiment


def _require_feasible(goal: Optimise, experiment: Experiment) -> None:
    first, where = experiment.first, "[optimise.parameters]"
    for key, bounds in goal.parameters.items():
        if key in experiment.swept:
            raise InputError(f"{where} {key} is also in the sample. Remove one.")
        if key.endswith(".time") and bounds["from"] >= first.t_end:
            raise InputError(f"{where} {key} lies wholly after t_end = {first.t_end:g} h.")
        if key.endswith((".x", ".y", ".z")):
            if "xyz".index(key[-1]) >= grid_of(first).axes or first.geometry in (
                "radial",
                "spherical",
            ):
                cure = f'Use geometry = "{"space" if key[-1] == "z" else "plane"}".'
                raise InputError(f"{where} the {first.geometry} geometry has no {key[-1]}. {cure}")
            if bounds["from"] > first.L or bounds["to"] < -first.L:
                raise InputError(f"{where} {key} lies wholly outside the domain, L = {first.L:g}.")
    if goal.total_dose:
        if not first.injection:
            raise InputError("[optimise] total_dose is shared by injections. Add an [[injection]].")
        least = {
            key: each["from"] for key, each in goal.parameters.items() if adds_to_the_dose(key)
        }
        least = {
            key: round(value) if key.endswith("count") else value for key, value in least.items()
        }
        if (
            dose := total_dose(experiment.settings_with(experiment.identity(0) | least))
        ) > goal.total_dose * SLACK:
            raise InputError(
                f"[optimise] the injections come to at least {dose:.4g}, past total_dose = "
                f"{goal.total_dose:.4g}, so nothing is feasible. Raise it, or allow smaller doses."
            )


def read_optimise(given: Any, experiments: Sequence[Experiment]) -> dict[str, Any]:
    fields = standard_keys(given, [*Optimise.model_fields, *_SENSES], "[optimise]")
    fields = {_SENSES.get(key, key): value for key, value in fields.items()}
    if len(senses := set(_SENSES.values()) & set(fields)) != 1:
        raise InputError(
            '[optimise] needs either minimise or maximise, as in minimise = "final_burden".'
        )
    if not (outcome := Spelling(OUTCOMES).of(typed := fields[sense := senses.pop()])):
        raise InputError(
            f"[optimise] {brief(typed)} is not an outcome. {suggestion(str(typed), OUTCOMES)}"
        )
    experiment = _chosen(fields.get("experiment"), experiments)
    converted(fields, "total_dose", "virions", "[optimise]")
    bounds = read_bounds(fields.get("parameters", {}), "[optimise.parameters]", [experiment], False)
    fresh = max(2, 4 * experiment.first_seeds, -(-40 // experiment.points))
    usual = {"points": 50 + 40 * len(bounds), "fresh_seeds": fresh}
    chosen = {sense: outcome, "experiment": experiment.name, "parameters": bounds}
    _require_feasible(
        goal := validated(Optimise, usual | fields | chosen, "[optimise]"), experiment
    )
    return goal.model_dump(exclude_none=True)
