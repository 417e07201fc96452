"""Finding and parsing job files, and the KEY=VALUE pairs of the command line."""

import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from viro_hpc.errors import InputError
from viro_hpc.job import limits
from viro_hpc.job.document import read_job
from viro_hpc.job.plan import Job
from viro_hpc.job.text import Source
from viro_hpc.job.values import brief, suggestion, text

# The parser's memory grows with the square of a dotted key's length.
_DEEP_KEY = re.compile(
    rf"""\.(?:[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.){{{limits.NESTING}}}"""
)
_STRING_OR_ODD_SPACE = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[\xa0\u2000-\u200b\u202f\u3000]""")
_HINTS = (
    (r"[\u201c\u201d\u201e\u2018\u2019]", "Use straight quotes."),
    (r"=\s*[+-]?\d+,\d", "Write a decimal point and no thousands separator; a list needs [ ]."),
    (r'"[^"]*\\', "Write a path with / or in single quotes."),
    (r"[=\[,]\s*[+-]?\.\d|\d\.(?!\d)", "Write a digit on each side of the decimal point."),
    (r"=\s*[+-]?[\d.]+\s+[A-Za-z]", "Leave out the unit: all are hours and millimetres."),
    (r"=\s*(True|False|TRUE|FALSE)", "Write true and false in small letters."),
    (r"=\s*[A-Za-z]", "Put words in quotes."),
)


def shipped_jobs() -> dict[str, str]:
    """The text of each job that comes with the package, by name."""
    files = sorted(resources.files("viro_hpc.jobs").iterdir(), key=lambda file: file.name)
    return {
        file.name.removesuffix(".toml"): file.read_text("utf-8")
        for file in files
        if file.name.endswith(".toml")
    }


def _depth(value: Any) -> int:
    inner = value.values() if isinstance(value, dict) else value
    return 1 + max(map(_depth, inner), default=0) if isinstance(value, dict | list) else 0


def _parse(content: str) -> Any:
    try:
        if content.lstrip().startswith("{"):
            document = json.loads(content)
        elif _DEEP_KEY.search(content):
            raise RecursionError
        else:
            document = tomllib.loads(
                _STRING_OR_ODD_SPACE.sub(lambda found: found[1] or " ", content)
            )
        if _depth(document) > limits.NESTING:
            raise RecursionError
        return document
    except RecursionError:
        raise InputError(f"nesting is past the limit of {limits.NESTING} levels.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = content.split("\n")[int(place[1]) - 1] if place else content.rsplit("\n", 1)[-1]
        line = text(line[:200])
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "")
        raise InputError(f"not valid TOML: {str(error)[:200]}: {line}\n{hint}".strip()) from None


def parse_overrides(pairs: Iterable[str]) -> dict[str, Any]:
    """Settings from KEY=VALUE. A value is read as TOML if it can be, and else as a word."""
    overrides = {}
    for pair in pairs:
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (equals and key and value):
            raise InputError(f"--set {brief(pair)} must have the form KEY=VALUE, as in alpha=3500.")
        try:
            overrides[key] = _parse(f"value = {value}")["value"]
        except InputError:
            listed = value.startswith("[") and value.endswith("]")
            overrides[key] = value[1:-1].split(",") if listed else value
    return overrides


def load_job(job: str | Path | Mapping[str, Any], overrides: Mapping[str, Any]) -> Job:
    """A checked job from a file, the name of a shipped job, or the tables themselves."""
    if isinstance(job, Mapping):
        return read_job(job, overrides)
    source = Source()
    path = source.path(job)
    if path.is_dir() or not path.exists():
        shipped = shipped_jobs()
        content = shipped.get(str(job).strip().lower())
        if content is None:
            hint = suggestion(str(job), shipped)
            raise InputError(f"{job} is neither a job file nor a shipped job. {hint}")
    else:
        source.folder = path.parent
        content = source.read(
            path, limits.TABLE_BYTES if path.suffix == ".json" else limits.JOB_BYTES
        )
    try:
        if not (document := _parse(content)):
            source.notes.append(f"{job} sets nothing, so the defaults are used.")
        return read_job(document, overrides, source)
    except InputError as error:
        raise InputError("\n".join([f"{job}: {str(error).strip()}", *source.notes])) from None
