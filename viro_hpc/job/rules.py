"""Finding the model that a job's `rules` names, and the models that it extends."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from viro_hpc.errors import InputError, brief, fold, require, suggestion, table
from viro_hpc.model import limits
from viro_hpc.model.declaration import DEFAULT, Model
from viro_hpc.model.tables import model_from, shipped_models
from viro_hpc.reading import toml
from viro_hpc.reading.text import Source


def _located(given: Any, source: Source, files: list[Path]) -> str | Path:
    """A shipped model's name, or a file. A name wins, so that a file may extend its namesake."""
    if not isinstance(given, str | Path):
        raise InputError(f"{brief(given)} must be a shipped model's name, a model file or a table.")
    if isinstance(given, str) and fold(given) in shipped_models():
        return fold(given)
    if not (path := source.path(given)).exists():
        hint = suggestion(str(given), shipped_models())
        raise InputError(f"{path} is neither a model file nor a shipped model. {hint}")
    if path.resolve() in files:
        circle = [*files[files.index(path.resolve()) :], path]
        raise InputError(f"extends goes in a circle: {' -> '.join(each.name for each in circle)}.")
    return path


def load_model(given: Any, source: Source) -> Model:
    """A checked model from a shipped name, a file, or the tables themselves."""
    chain: list[tuple[str, Mapping[Any, Any]]] = []
    files: list[Path] = []
    label = "rules"
    try:
        while isinstance(given, Mapping) or (given := _located(given, source, files)) != DEFAULT:
            require(len(chain) + 1, limits.EXTENDS, "models that extend each other", "Merge some.")
            if isinstance(given, Path):
                label, source = given.name, Source(given.parent, source.notes)
                files.append(given.resolve())
                given = toml.parse(toml.text_of_file(given, source))
            elif isinstance(given, str):
                label, given = given, tomllib.loads(shipped_models()[given])
            chain.append((label, table(given, "a model")))
            given = next((given[key] for key in given if fold(key) == "extends"), DEFAULT)
        model = model_from()
        for count in range(1, len(chain) + 1):  # one at a time, so that a fault names its file
            label = chain[-count][0]
            model = model_from([tables for _, tables in reversed(chain[-count:])])
        return model
    except InputError as error:
        raise InputError(f"{label}: {str(error).strip()}") from None
