"""`viro theory` and `viro bifurcation`."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from viro_hpc.api import settings as resolved
from viro_hpc.errors import InputError
from viro_hpc.job.keys import keys_of
from viro_hpc.job.loading import parse_overrides
from viro_hpc.model.declaration import in_dimension
from viro_hpc.model.tables import stored_model

_UNITS = {
    "beta_tilde": "1/h",
    "equilibrium": "per mm^d",
    "hopf_alpha": "virions/cell",
    "tumour_speed": "mm/h",
    "infection_speed": "mm/h",
    "front_density": "cells/mm^d",
}


@contextlib.contextmanager
def _as_input_errors() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InputError(str(error)) from None
    except ArithmeticError as error:
        raise InputError(f"these rates are too extreme for the theory: {error}.") from None


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_shown(item)}" for key, item in value.items())
    return ("no", "yes")[value] if isinstance(value, bool) else f"{value:.7g}"


def theory_lines(settings: dict[str, Any]) -> list[str]:
    from viro_analysis.theory.summary import summary

    figures = summary(settings)
    notes = [f"Note: {note}." for note in figures.pop("notes")]
    units = {key: in_dimension(unit, settings["geometry"]) for key, unit in _UNITS.items()}
    return [
        f"{key:16} "
        + ("none" if value is None else f"{_shown(value)} {units.get(key, '')}".strip())
        for key, value in figures.items()
    ] + notes


def show_theory(pairs: list[str], as_json: bool) -> None:
    from viro_analysis.theory.summary import summary

    settings = resolved(**parse_overrides(pairs))
    with _as_input_errors():
        print(
            json.dumps(summary(settings), indent=2)
            if as_json
            else "\n".join(theory_lines(settings))
        )


def write_bifurcation(
    first: tuple[str, float, float],
    second: tuple[str, float, float] | None,
    count: int,
    pairs: list[str],
    output: Path,
) -> None:
    from viro_analysis.export import write_dataset
    from viro_analysis.figures import diagrams, style
    from viro_analysis.theory.branches import bifurcation
    from viro_analysis.theory.crossings import hopf_curve

    settings = resolved(**parse_overrides(pairs))
    standard_key = keys_of(stored_model(settings["rules"])).standard_key
    key, span = standard_key(first[0], ""), first[1:]
    if span[0] == span[1]:
        raise InputError("FROM and TO must differ.")
    curve = None
    with _as_input_errors():
        diagram = bifurcation(settings, key, np.linspace(min(span), max(span), count).tolist())
        if second:
            values = np.linspace(second[1], second[2], count).tolist()
            curve = hopf_curve(settings, key, span, standard_key(second[0], ""), values)
            write_dataset(curve, output / "hopf_curve")
    write_dataset(diagram.assign_attrs(settings=json.dumps(settings)), output / "bifurcation")
    for value in diagram.transcritical.values:
        print(f"Transcritical point: {key} = {value:.7g}")
    for value, period in zip(diagram.hopf.values, diagram.hopf_period.values, strict=True):
        print(f"Hopf point: {key} = {value:.7g}, period {period:.5g} h")
    for note in filter(None, diagram.attrs["notes"].split("; ")):
        print(f"Note: {note}.")
    with style.styled():
        path = style.save(diagrams.bifurcation_figure(diagram, curve), output / "bifurcation")
    print(f"Figure: {path}")
