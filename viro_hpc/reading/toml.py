"""TOML as people type it, and JSON."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from viro_hpc.errors import InputError
from viro_hpc.reading import limits
from viro_hpc.reading.text import Source
from viro_hpc.reading.values import text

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
    (
        r"=\s*[+-]?[\d.]+(e[+-]?\d+)?\s*([^\W\de]|/)",
        'Put a value with a unit in quotes, as in "21 days".',
    ),
    (r"=\s*(True|False|TRUE|FALSE)", "Write true and false in small letters."),
    (r"=\s*[A-Za-z]", "Put words in quotes."),
)


def _depth(value: Any) -> int:
    if not isinstance(value, dict | list):
        return 0
    inner = value.values() if isinstance(value, dict) else value
    return 1 + (max(map(_depth, inner)) if {dict, list} & set(map(type, inner)) else 0)


def parse(content: str) -> Any:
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


def text_of_file(path: Path, source: Source) -> str:
    """A resolved job, in JSON, holds its tables and may be as large as they are."""
    return source.read(path, limits.TABLE_BYTES if path.suffix == ".json" else limits.TOML_BYTES)
