"""The manual's examples run. Blocks marked `console` need a cluster or an index, and are tested
by tests/driver/test_slurm.py and .ci/installation instead."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import viro_analysis
import viro_hpc
from tests import reference
from viro_hpc.api import load

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG = ("tutorial", "examples", "trials", "jobs", "analysis", "writing-models")
# Shipped jobs take minutes, so they run with few seeds and for a short time.
VIRO = f"""viro() {{
    case "$1 $2" in
        "run extinction" | "run injection-sites" | "run sensitivity")
            set -- "$@" --set seeds=2 --set t_end=8 ;;
        "run burst-size") set -- "$@" --set seeds=3 --set max_seeds=3 --set t_end=60 ;;
        "run trial") set -- "$@" --set seeds=2 --set t_end=8 --set sample.count=3 ;;
        "optimise optimise") set -- "$@" --set seeds=1 --set t_end=2 --set optimise.points=12 ;;
    esac
    "{sys.executable}" -m viro_hpc "$@"
}}
"""


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.long] * (page.stem in LONG)) for page in PAGES],
    ids=lambda page: page.name,
)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(np.eye(9, dtype=bool)).save("scan.png")
    names = {}
    for kind, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S):
        if kind in ("toml", "csv"):
            named = re.match(r"# ([\w-]+\.\w+)\n", code)
            (path := Path(named[1] if named else "example.toml")).write_text(code)
            is_model = re.search(r"^\[(cells|fields|rules)", code, re.M)
            assert kind == "csv" or load(*(({}, {"rules": path}) if is_model else (path, {})))
        elif kind == "python":
            exec(code, names)
        elif kind == "sh":
            subprocess.run(["bash", "-ec", VIRO + code], check=True)
    assert not re.search(r"\bnan\b", capfd.readouterr().out, re.IGNORECASE)
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()


def test_the_table_of_settings_is_current():
    assert reference.PAGE.read_text() == reference.current_page()


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "analysis.md").read_text()
    assert [
        name for name in (*viro_hpc.__all__, *viro_analysis.__all__) if f"`{name}" not in text
    ] == []
