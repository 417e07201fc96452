"""Drawing the chosen figures, and judging every claim that their runs can settle."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from viro_analysis.export import replacing, write_csv
from viro_analysis.figures import style
from viro_analysis.paper import claims, comparison, dynamics, planes, sections, speeds
from viro_analysis.paper.cases import Results
from viro_analysis.paper.catalogue import FIGURES
from viro_analysis.paper.claims import Claim
from viro_analysis.report.films import films_of
from viro_analysis.report.page import Page, Picture, Table

_DRAWINGS = {
    1: speeds.figure_1,
    2: sections.figure_2,
    3: sections.figure_3,
    4: sections.figure_4,
    5: planes.figure_5,
    6: dynamics.figure_6,
    7: planes.figure_7,
    8: planes.figure_8,
    9: planes.figure_9,
    10: dynamics.figure_10,
    11: dynamics.figure_11,
    12: speeds.figure_12,
    13: speeds.figure_13,
}
# Each group of claims, with a figure whose experiments are enough for it.
_GROUPS = [
    (claims.theory, 12),
    (claims.established, 1),
    (claims.line, 2),
    (claims.wide, 4),
    (claims.fingers, 5),
    (claims.plane, 7),
    (claims.extinction, 10),
    (claims.burst_sizes, 11),
    (comparison.invasion_and_oscillation, 9),
    (comparison.spread, 4),
    (comparison.chance, 4),
    (comparison.eradication, 10),
]
_HEADER = ["Source", "Claim", "Test", "Computed", "Agrees"]
_TERMS = (
    "Misfit: the integral of the absolute difference over that of the continuum, at the final time "
    "or for totals over all times. Reach: the radius of the infected cells over the tumour's, "
    "each at a tenth of its peak. "
    "Swing: the late amplitude of all infected cells over their mean. "
    "Folding: how often a line crosses the infection's outline, relative to a convex shape."
)


def _judged(results: Results, page: Page) -> Iterator[Claim]:
    for group, figure in _GROUPS:
        if set(FIGURES[figure].experiments) <= set(results):
            try:
                yield from group(results)
            except (
                ValueError,
                KeyError,
                ArithmeticError,
            ) as error:  # changed settings may not suit
                page.cautions.append(f"Some claims near Fig. {figure} cannot be judged: {error}")


def compose(results: Results, figures: list[int], output: Path, page: Page) -> None:
    """Write figures/, claims.csv and claims.md, and fill the page."""
    with style.styled():
        for number in figures:
            path = style.save(_DRAWINGS[number](results), output / "figures" / f"fig{number:02d}")
            page.pictures.append(Picture(f"Fig. {number}. {FIGURES[number].caption}", path))
        planes_of_agents = [name for name in ("plane_agents", "fingers_agents") if name in results]
        page.films += films_of({name: results[name] for name in planes_of_agents})
    judged = list(_judged(results, page))
    rows = [[*claim[:-1], "yes" if claim.agrees else "NO"] for claim in judged]
    write_csv(pd.DataFrame(rows, columns=[name.lower() for name in _HEADER]), output / "claims.csv")
    lines = [f"| {' | '.join(row)} |" for row in (_HEADER, ["---"] * len(_HEADER), *rows)]
    with replacing(output / "claims.md") as draft:
        draft.write_text("\n".join([*lines, "", _TERMS, ""]), "utf-8")
    page.tables.append(Table(_TERMS, _HEADER, rows))
    page.lead.append(f"{sum(claim.agrees for claim in judged)} of {len(judged)} claims agree.")
    page.lead += [
        f"Does not hold: {claim.claim} ({claim.source}). "
        f"Test: {claim.test}; computed: {claim.computed}."
        for claim in judged
        if not claim.agrees
    ]
