"""One self-contained HTML page. Every value is escaped, and every picture is inside the file."""

import base64
import itertools
import json
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import xarray as xr

from viro_analysis.export import replacing
from viro_analysis.results import model_of
from viro_hpc.model import description
from viro_hpc.model.declaration import Model
from viro_hpc.model.description import Table
from viro_hpc.model.system import System, system_of


class _Described(NamedTuple):
    title: str
    used_by: str
    equations: list[str]
    tables: list[Table]


class Picture(NamedTuple):
    caption: str
    path: Path


class Film(NamedTuple):
    label: str
    times: list[float]
    frames: list[bytes]  # PNG


@dataclass
class Page:
    title: str
    rerun: list[str]
    lead: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    films: list[Film] = field(default_factory=list)
    answer: Path | None = None  # the figure that answers the job's question, if not the first


def _embedded(picture: Path | bytes) -> str:
    data = picture.read_bytes() if isinstance(picture, Path) else picture
    return "data:image/png;base64," + base64.b64encode(data).decode()


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_shown(item)}" for key, item in value.items() if key != "bits")
    if isinstance(value, list):
        items = [f"({_shown(item)})" if isinstance(item, dict) else _shown(item) for item in value]
        listed = (
            items if len(items) <= 12 else [*items[:8], "...", f"{items[-1]}; {len(items)} in all"]
        )
        return f"[{', '.join(listed)}]"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _settings(results: dict[str, xr.Dataset]) -> list[Table]:
    """What all experiments share, then what each has of its own."""
    tables = {
        name: json.loads(each.attrs["job"])["experiment"][name] | {"rules": model_of(each).title}
        for name, each in results.items()
    }
    first: dict[str, Any] = next(iter(tables.values()), {})
    common = {
        key: value
        for key, value in first.items()
        if all(t.get(key) == value for t in tables.values())
    }
    groups = [("All experiments" if len(tables) > 1 else "This job", common)] + [
        (name, {key: value for key, value in table.items() if key not in common})
        for name, table in tables.items()
    ]
    return [
        Table(name, [], [[key, _shown(value)] for key, value in group.items()])
        for name, group in groups
        if group
    ]


def _models(results: dict[str, xr.Dataset]) -> list[_Described]:
    """Each model, with the equations of every form in which it is used."""
    forms: dict[Model, dict[System, None]] = {}
    for each in results.values():
        settings, model = json.loads(each.attrs["settings"]), model_of(each)
        for movement, virus in itertools.product(
            *(
                [settings[key]] if key in settings else np.unique(each[name]).tolist()
                for key, name in (("movement", "movement"), ("virus", "virus_model"))
            )
        ):
            forms.setdefault(model, {})[system_of(model, movement, virus)] = None
    found = []
    for model, systems in forms.items():
        users = ", ".join(name for name, each in results.items() if model_of(each) == model)
        blocks = ("\n".join(description.equations(system)) for system in systems)
        lines = "\n\n".join(dict.fromkeys(blocks)).split("\n")
        tables = description.tables(model)
        found.append(_Described(model.title, users * (len(forms) > 1), lines, tables))
    return found


def write_page(page: Page, results: dict[str, xr.Dataset], path: Path) -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["embedded"] = _embedded
    template = resources.files("viro_analysis.report").joinpath("page.html.j2").read_text("utf-8")
    versions: dict[str, str] = next(
        (json.loads(each.attrs["versions"]) for each in results.values()), {}
    )
    html = environment.from_string(template).render(
        page=page,
        models=_models(results),
        settings=_settings(results),
        versions=_shown(versions).replace(" =", ""),
    )
    with replacing(path) as draft:
        draft.write_text(html, "utf-8", errors="replace")
