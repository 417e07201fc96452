"""Finding job files, and the KEY=VALUE pairs of the command line."""

import re
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from viro_hpc.errors import InputError, brief, suggestion
from viro_hpc.job.document import read_job
from viro_hpc.job.plan import Job
from viro_hpc.job.survey import Spread
from viro_hpc.reading import toml
from viro_hpc.reading.text import Source


def shipped_jobs() -> dict[str, str]:
    """The text of each job that comes with the package, by name."""
    files = sorted(resources.files("viro_hpc.jobs").iterdir(), key=lambda file: file.name)
    return {
        file.name.removesuffix(".toml"): file.read_text("utf-8")
        for file in files
        if file.name.endswith(".toml")
    }


def _listed(key: str, value: str) -> str | list[str]:
    """Values between commas, unless a comma could mark decimals or thousands."""
    parts = [part.strip() for part in value.split(",")]
    if len(parts) == 1 or not all(parts) or re.search(r"(rules|file|data|sheet|control)$", key):
        return value
    if re.fullmatch(r"-?\d{1,3}(,\d{3})+(\.\d+)?|-?\d+,\d+([eE][+-]?\d+)?( ?[^\W\d].*)?", value):
        rising = all(re.fullmatch(r"[1-9]\d+", part) for part in parts)
        rising = rising and sorted(parts, key=int) == parts
        if not (rising and (len(parts[0]) > 2 or len(parts[1]) == 2)) and not re.fullmatch(
            r"\d{4,},[1-9]\d{2,}", value
        ):
            raise InputError(
                f"in --set {key}={value} the comma could mark a list, decimals or thousands. Write "
                f'a list as "{key}=[{", ".join(parts)}]", and a number with no comma.'
            )
    return parts


def parse_overrides(pairs: Iterable[str]) -> dict[str, Any]:
    """Settings from KEY=VALUE. A value is read as TOML if it can be, and else as a word."""
    overrides = {}
    for pair in pairs:
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (equals and key and value):
            raise InputError(f"--set {brief(pair)} must have the form KEY=VALUE, as in alpha=3500.")
        try:
            overrides[key] = toml.parse(f"value = {value}")["value"]
        except InputError:
            listed = value.startswith("[") and value.endswith("]")
            overrides[key] = value[1:-1].split(",") if listed else _listed(key, value)
    return overrides


def load_job(
    job: str | Path | Mapping[str, Any], overrides: Mapping[str, Any], spread: Spread | None = None
) -> Job:
    """A checked job from a file, the name of a shipped job, or the tables themselves."""
    if isinstance(job, Mapping):
        return read_job(job, overrides, spread=spread)
    source = Source()
    path = source.path(job)
    if path.is_dir() or not path.exists():
        shipped = shipped_jobs()
        source.folder = Path(str(resources.files("viro_hpc.jobs").joinpath("__init__.py"))).parent
        content = shipped.get(str(job).strip().lower())
        if content is None:
            hint = suggestion(str(job), shipped)
            raise InputError(f"{job} is neither a job file nor a shipped job. {hint}")
    else:
        source.folder = path.parent
        content = toml.text_of_file(path, source)
    try:
        if not (document := toml.parse(content)):
            source.notes.append(f"{job} sets nothing, so the defaults are used.")
        return read_job(document, overrides, source, spread=spread)
    except InputError as error:
        raise InputError("\n".join([f"{job}: {str(error).strip()}", *source.notes])) from None
