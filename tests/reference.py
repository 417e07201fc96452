"""The table of settings in docs/jobs.md. `python -m tests.reference` writes it there."""

import re
from pathlib import Path

from viro_hpc.job.settings import DECLARED, Settings
from viro_hpc.model.description import default_of
from viro_hpc.model.tables import default_model

PAGE = Path(__file__).parent.parent / "docs" / "jobs.md"
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "exclusiveMaximum": "<"}


def _allowed(schema):
    schema = schema.get("anyOf", [schema])[0]
    if "enum" in schema:
        return ", ".join(schema["enum"])
    bounds = [f"{sign} {schema[key]:g}" for key, sign in _BOUNDS.items() if key in schema]
    return ", ".join(bounds).replace("≥ 1e-30", "> 0")


def _parameter(item):
    key, each = item
    least = "> 0" if each.minimum else "≥ 0"
    cells = ["parameters", f"`{key}`", each.meaning, each.unit, default_of(each), least]
    return f"| {' | '.join(cells)} |"


def current_page():
    schemas = Settings.model_json_schema()["properties"]
    lines = ["| Table | Key | Meaning | Unit | Default | Range |", "| --- " * 6 + "|"]
    for key, each in DECLARED.items():
        if key == "R_u":
            lines += map(_parameter, default_model().parameters.items())
        default = each["shown"] or format(
            each["default"], "" if isinstance(each["default"], str) else "g"
        )
        unit = each["unit"] if each["unit"] != "1" else ""
        cells = [each["table"], f"`{key}`", each["meaning"], unit, default, _allowed(schemas[key])]
        lines.append(f"| {' | '.join(cells)} |")
    return re.sub(
        r"\| Table \|.*?\n\n", "\n".join(lines) + "\n\n", PAGE.read_text(), count=1, flags=re.S
    )


if __name__ == "__main__":
    PAGE.write_text(current_page())
