import numpy as np
import openpyxl
import pytest

from tests.commands import in_process, write_job
from viro_hpc import InputError
from viro_hpc.api import load

FREE = {"p": {"from": 0.001, "to": 0.1}}
WANTED = [("Ad", 0, 50), ("Ad", 48, 60), ("PBS", 0, 40), ("PBS", 48, 90), ("PBS", 96, 200)]
LONG = "group,day,volume (mm³)\nPBS,0,40\nPBS,2,90\nPBS,4,200\nAd,0,50\nAd,2,60\n"


def job_of(path, **options):
    arms = {name: {"engine": "pde"} for name in ("PBS", "Ad")}
    return {"experiment": arms, "fit": {"data": str(path), "parameters": FREE} | options}


def points(tmp_path, text, **options):
    (path := tmp_path / "data.csv").write_text(text, "utf-8")
    return load(job_of(path, **options), {}).searches["fit"]["points"]


def rows(found):
    return sorted(zip(found["group"], found["time"], found["value"], strict=True))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (LONG, {}),
        (LONG + "Ad,4,NA\nMean,4,130\n", {}),
        (
            "Arm;Time (h);Tumour volume "
            "[cm3]\nPBS;0;0,04\n;48;0,09\n;96;0,2\nAd;0;0,05\n;48;0,06\n",
            {},
        ),
        (
            "Study 7, volumes (mm3)\n\nDay,PBS 1,Ad 1,Mean\n0,40,50,45\n2,90,60,75\n4,200,,200\n",
            {"measures": "volume"},
        ),
        (
            "Group,Mouse,Day 0,Day 2,Day 4\nPBS,a,40,90,200\nAd,b,50,60,dead\n",
            {"measures": "volume"},
        ),
        (
            "observableId\tsimulationConditionId\tmeasurement\ttime\n"
            + "".join(f"size\t{group}\t{value}\t{time / 24}\n" for group, time, value in WANTED)
            + "weight\tAd\t20\t0\n",
            {"measures": "volume", "time_unit": "days", "rows": {"observableId": "size"}},
        ),
        (
            "line,who,when (d),V\nB,Ad,7,1\nA,Ad,5,9\nA,Ad,30,9\n"
            + "".join(f"A,{group},{time / 24 + 7},{value}\n" for group, time, value in WANTED),
            {"columns": {"group": "who", "time": "when", "value": "V"}, "rows": {"line": "A"}}
            | {"time_zero": "7 days", "to": "2 weeks", "measures": "volume"},
        ),
    ],
)
def test_every_form_of_table_gives_the_same_measurements(tmp_path, text, options):
    assert rows(points(tmp_path, text, **options)) == WANTED


def test_a_workbook_has_a_sheet_for_each_group(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Measured with callipers"])
    for group in ("PBS", "Ad"):
        sheet = book.create_sheet(group)
        for row in (
            [f"{group} (mm³)"],
            [],
            ["Day", "m1", "m2", "Mean"],
            [0, 10, 30, 20],
            [2, 50, None, 50],
        ):
            sheet.append(row)
    book.save(path := tmp_path / "mice.xlsx")
    found = load(job_of(path, measures="volume"), {}).searches["fit"]["points"]
    assert rows(found) == [(g, *e) for g in ("Ad", "PBS") for e in ((0, 10), (0, 30), (48, 50))]
    assert set(found["animal"]) == {"m1", "m2"}


def test_zeros_and_less_than_are_below_a_limit(tmp_path):
    found = points(tmp_path, LONG + "Ad,4,<5\nAd,6,0\n", limit=8)
    assert found["below"] == [False] * 5 + [True] * 2 and np.all(np.array(found["value"][5:]) <= 8)
    assert min(found["value"]) > 0


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG + "VSV,0,3\n", {}, "group .VSV. has no experiment. There are PBS, Ad"),
        (LONG + "Ad,4,-3\n", {}, "line 7.* negative"),
        (LONG + "Ad,4,big\n", {}, "line 7.*big"),
        (LONG, {"to": 3}, "needs a unit"),
        (LONG, {"unit": "mm"}, "wrong kind"),
        (LONG, {"measures": "radius"}, "but the column is"),
        (LONG, {"parameters": {"pp": FREE["p"]}}, "Did you mean p"),
        (LONG, {"parameters": {"p": {"from": 1, "to": 0.1}}}, "less than"),
        (LONG, {"parameters": {"dx": FREE["p"]}}, "cannot be searched"),
    ],
)
def test_a_bad_fit_is_refused_with_its_cause(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        points(tmp_path, text, **options)


def test_check_shows_each_group_and_the_shipped_job_is_valid_elsewhere(tmp_path):
    printed = in_process("check", write_job(tmp_path, in_process("example", "fit")))
    assert "virus: 45 measurements of 5 animals, 0 to 432 h" in printed and "free: beta" in printed


@pytest.mark.parametrize(
    ("last", "options", "value", "warned"),
    [
        ("1.263", {}, 1.263, True),
        ("1.263", {"decimal": ","}, 1263, False),
        ("1.26", {}, 1.26, False),
    ],
)
def test_a_point_that_may_mark_thousands_is_not_read_in_silence(
    tmp_path, last, options, value, warned
):
    (path := tmp_path / "data.csv").write_text(f"{LONG}PBS,6,{last}\n", "utf-8")
    job = load(job_of(path, **options), {})
    assert ("PBS", 144, value) in rows(job.searches["fit"]["points"])
    assert any("line 7: 1.263" in note for note in job.notes) == warned
