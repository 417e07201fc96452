import csv
import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from tests.commands import in_process, write_job
from tests.conftest import need

HOSTILE = '</title><script>document.title="run"</script> $\\frac{$ {{ 7*7 }}'
PROBE = """<script>
const slider = document.getElementById("time"), seen = {};
const shown = () => [...document.querySelectorAll(".film img")].filter(img => img.offsetHeight);
window.onload = () => {
  if (slider) {
    const first = shown();
    slider.value = slider.max;
    slider.dispatchEvent(new Event("input"));
    seen.slid = [first.length, shown().length, first[0].src != shown()[0].src];
    seen.clock = document.getElementById("clock").textContent;
  }
  seen.title = document.title;
  seen.text = document.body.innerText;
  seen.broken = [...document.images].filter(img => !img.naturalWidth).length;
  seen.fetched = performance.getEntriesByType("resource").length;
  seen.overflow = document.documentElement.scrollWidth > innerWidth;
  seen.height = document.getElementById("answer").offsetHeight;
  document.body.textContent = JSON.stringify(seen);
};
</script>"""


@pytest.fixture
def browse(tmp_path):
    """What a real browser makes of a report that was copied away from its folder."""
    chromium = need(shutil.which("chromium") or shutil.which("chromium-browser"), "Chromium")
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    command = [chromium, "--headless", "--no-first-run", *(f"--disable-{part}" for part in quiet)]
    command += ["--no-sandbox"] if os.geteuid() == 0 else []

    def browse(report):
        (copy := tmp_path / "copy.html").write_text(report.read_text() + PROBE)
        words = [*command, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", copy.as_uri()]
        page = subprocess.run(words, capture_output=True, text=True, timeout=120).stdout
        seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", page, re.DOTALL)[1]))
        assert not (seen["broken"] or seen["fetched"] or seen["overflow"])
        return seen

    return browse


@pytest.mark.system
def test_the_report_leads_with_the_answer_warns_and_slides(browse, tmp_path):
    given = [word for pair in ("seeds=4", "t_end=150") for word in ("--set", pair)]
    printed = in_process("run", "extinction", "-o", tmp_path / "out", "-n", 1, *given)
    seen = browse(tmp_path / "out" / "report.html")
    assert (seen["slid"], seen["clock"]) == ([1, 1, True], "150 h")
    order = ("TCP", "Warnings", "Figures", "Densities over time", "Settings", "viro run agents.nc")
    assert (places := [seen["text"].index(part) for part in order]) == sorted(places)
    for text in (printed, seen["text"]):
        assert "when dx is halved" in text
        assert re.search(r"TCP \d\.\d\d \(95% interval", text)
    assert printed.splitlines()[-2].endswith("control.png")


@pytest.mark.system
def test_users_text_stays_text(browse, tmp_path):
    names = ["=1+1", "$\\bad{$", "_<b>x</b>", "@ 患者"]
    (tmp_path / "c.csv").write_text("\n".join(["id,alpha", *(f"{name},500" for name in names)]))
    job = {"title": HOSTILE, "sample": {"file": "c.csv"}, "run": {"t_end": 5, "seeds": 2}}
    in_process(
        "run",
        write_job(tmp_path, job),
        "-o",
        tmp_path / "out",
        "--set",
        "R_v=0.05",
        "--set",
        "L=2.6",
        "-n1",
    )
    seen = browse(tmp_path / "out" / "report.html")
    assert seen["title"] == HOSTILE and all(name in seen["text"] for name in names)
    assert "below the grid's resolution" in seen["text"] and "reaches the wall" in seen["text"]
    table = (tmp_path / "out" / "analysis" / "results" / "outcomes.csv").read_text("utf-8-sig")
    labels = [row["sample"] for row in csv.DictReader(table.splitlines())]
    assert labels == ["'=1+1", *names[1:3], "'@ 患者"]


@pytest.mark.system
def test_fifty_points_stay_readable(browse, tmp_path):
    job = {
        "model": {"geometry": "well-mixed"},
        "parameters": {"K": 300},
        "initial": {"V_0": 2e4},
        "run": {"t_end": 100, "seeds": 20},
        "sweep": {"alpha": {"from": 200, "to": 20_000, "count": 50, "scale": "log"}},
    }
    in_process("run", write_job(tmp_path, job), "-o", tmp_path / "out", "-n", 1)
    seen = browse(tmp_path / "out" / "report.html")
    assert (
        seen["height"] < 700
        and seen["text"].count("95% interval 0.") + seen["text"].count("95% interval 1.") >= 50
    )
    assert "90% control at alpha" in seen["text"]


@pytest.mark.parametrize(
    ("job", "figure"),
    [
        ({"sweep": {"alpha": list(range(1, 11)), "q": [k / 100 for k in range(1, 11)]}}, "map"),
        ({"sweep": {"geometry": ["line", "radial"], "dx": [0.1, 0.2, 0.4], "q": [0, 1]}}, "sweep"),
        (
            {
                "sample": {
                    "method": "morris",
                    "count": 4,
                    "p": {"from": 0, "to": 1},
                    "q": {"from": 0, "to": 1},
                }
            },
            "sensitivity",
        ),
        (
            {
                "sample": {"count": 9, "p": {"from": 0, "to": 1}},
                "sweep": {"virus": ["explicit", "quasi-steady"]},
            },
            "sweep",
        ),
    ],
)
def test_each_kind_of_design_gets_its_figure(tmp_path, job, figure):
    job |= {"model": {"engine": "pde"}, "run": {"t_end": 10}}
    in_process("run", write_job(tmp_path, job), "-o", tmp_path, "-n", 1)
    for name in (f"{figure}.png", f"{figure}.pdf", "control.nc", "control.csv"):
        assert (tmp_path / "analysis" / "results" / name).stat().st_size > 1000


def test_the_report_answers_in_a_laboratorys_terms(viro, tmp_path):
    (tmp_path / "c.csv").write_text("id,Stage,R_u\nZoë,early,1\nB,late,2\n")
    arms = {"PBS": {}, "腫瘍, i.t.": {"injection": {"time": [0, 24], "dose": 1e7}}}
    job = {"model": {"engine": "pde"}, "initial": {"V_0": 0, "u_0": 1}, "run": {"t_end": 48}}
    job |= {"sample": {"file": "c.csv"}, "experiment": arms, "report": {"time": "days"}}
    checked = in_process("check", path := write_job(tmp_path, job))
    assert "2 doses of 1e+07 virions at 0, 24 h" in checked and "no free virus" in checked
    in_process("run", path, "-o", tmp_path, "-n", 1, "--no-report")
    notebook = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    printed = viro("analyse", tmp_path, "--set", "report.size=diameter", env=notebook)
    assert re.search(r"final burden [\d.]+ mm\.", printed) and "arning" not in printed
    path = tmp_path / "analysis/totals.csv"
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    totals = pd.read_csv(path)
    assert list(totals)[:6] == ["experiment", "sample", "R_u", "Stage", "time", "day"]
    start = totals[totals.time == 0]
    assert list(start.diameter) == pytest.approx([2, 4, 2, 4]) and set(totals.experiment) == set(
        arms
    )
    assert list(pd.read_csv(tmp_path / "analysis/PBS/outcomes.csv").R_u) == [1, 2]


def test_check_draws_the_tumour_as_it_was_read(tmp_path):
    np.save(tmp_path / "mask.npy", np.tri(8))
    printed = in_process(
        "check", write_job(tmp_path, {"shape": {"file": "mask.npy", "pixel_size": 0.1}})
    )
    rows = [line.strip() for line in printed.splitlines() if set(line.strip()) <= set("#+")]
    assert rows == ["#+", "###+", "#####+", "#######+"]
