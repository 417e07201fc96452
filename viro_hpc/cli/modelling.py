"""`viro model`."""

import tomllib

from viro_hpc.api import settings as resolved
from viro_hpc.errors import InputError, brief, fold, suggestion
from viro_hpc.job.loading import parse_overrides
from viro_hpc.model import description
from viro_hpc.model.system import system_of
from viro_hpc.model.tables import shipped_models, stored_model


def aligned(table: description.Table) -> str:
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join([table.caption, *lines])


def show_model(name: str | None, pairs: list[str], source: bool) -> None:
    shipped = shipped_models()
    if name is None:
        for each, content in shipped.items():
            print(f"{each:14} {tomllib.loads(content)['title']}")
    elif not source:
        settings = resolved(**parse_overrides(pairs) | {"rules": name})
        model, form = stored_model(settings["rules"]), (settings["movement"], settings["virus"])
        *biology, parameters = map(aligned, description.tables(model))
        heading = "Equations, with {} movement and {} virus".format(*form)
        equations = "\n  ".join([heading, *description.equations(system_of(model, *form))])
        print(model.title, *biology, equations, parameters, sep="\n\n")
    elif fold(name) in shipped:
        print(shipped[fold(name)], end="")
    else:
        raise InputError(f"{brief(name)} is not a shipped model. {suggestion(name, shipped)}")
