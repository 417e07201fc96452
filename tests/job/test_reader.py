import contextlib

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from viro_hpc import InputError
from viro_hpc.api import load
from viro_hpc.job.settings import DECLARED, TABLES

CLEAN = (
    'title = "Étude"\n[model]\nvirus = "quasi-steady"\n'
    "[parameters]\nq_v = 0.5\n[run]\nseeds = 100\n"
)
COHORT = "id,alpha,q_v\nRené,3500,0.167\nZoë,1200.5,1\n"


def read(tmp_path, data):
    path = tmp_path / "my jöb.toml"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return load(path, {})


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "  \n\n"]),
    edits=st.sets(
        st.sampled_from(
            [
                ("[model]", "[ Model ]"),
                ("q_v", "Q_V"),
                ("0.5", '" 0.5"'),
                ("100", "1e2"),
                ("quasi-steady", "Quasi Steady "),
                (" = ", "\xa0=\t"),
            ]
        )
    ),
)
def test_a_job_reads_the_same_however_it_was_saved(tmp_path, encoding, ending, edits):
    text = CLEAN
    for edit in edits:
        text = text.replace(*edit)
    saved = read(tmp_path, text.replace("\n", ending).encode(encoding))
    assert saved.title == "Étude" and saved.experiments[0].first_seeds == 100
    assert saved.document() == read(tmp_path, CLEAN).document()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[parameters]\nq_v = 0,5\n", "line 2.*\n.*decimal point"),
        ("[parameters]\nq_v = .5\n", "digit on each side"),
        ("[model]\nengine = pde\n", "quotes"),
        ("title = \u201cA\u201d\n", "straight quotes"),
        ("[grid]\nL = 5 mm\n", "unit"),
        ('[sample]\nfile = "C:\\data\\x.csv"\n', "single quotes"),
        ("a = " + "[" * 5000, "nesting"),
        ("a." * 100_000 + "a = 1", "nesting"),
        ("#" * 5_000_000, "limit of 4,000,000 bytes"),
        ("PK\x03\x04\x00\x00 and so on, as in a workbook", "not a text file"),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


WORDS = [
    *DECLARED,
    *TABLES,
    "sweep",
    "sample",
    "experiment",
    "injection",
    "shape",
    "change",
    "title",
]
WORDS += [
    "from",
    "to",
    "count",
    "dose",
    "radius",
    "time",
    "file",
    "mask",
    "points",
    "injection.dose",
]
ANYTHING = st.recursive(
    st.sampled_from([0, 1, 2, -1, 0.5, 1e-300, 1e30, 10**400, True, "", "pde", "line", "x\0"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(WORDS), inner, max_size=3)
    ),
    max_leaves=6,
)


@pytest.mark.parametrize("place", ["top", "overrides", "sweep", "sample", "injection", "shape"])
@given(tables=st.lists(st.dictionaries(st.sampled_from(WORDS), ANYTHING, max_size=2), min_size=8))
def test_any_input_gives_a_job_that_reads_back_or_an_input_error(place, tables):
    for table in tables:
        job = None
        with contextlib.suppress(InputError):
            job = (
                load({}, table)
                if place == "overrides"
                else load(table if place == "top" else {place: table}, {})
            )
        assert job is None or load(job.document(), {}).document() == job.document()


def cohort(tmp_path, data, options=""):
    (tmp_path / "patients é.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read(tmp_path, f'[sample]\nfile = "patients é.csv"\n{options}').experiments[0].axes[0]


@pytest.mark.parametrize(
    "data",
    [
        COHORT,
        COHORT.encode("utf-8-sig"),
        COHORT.encode("cp1252"),
        COHORT.encode().replace("ë".encode(), b"\xeb"),
        "id,alpha,Remarks,q_v\nRené,3500,relapsed,0.167\nZoë,1200.5,,1\n",
        COHORT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        COHORT.replace(",", ";").replace(".", ","),
        "sep=;\n" + COHORT.replace(",", ";"),
        "My cohort, 2026,\n,,\n" + COHORT.replace("\n", "\n\n,,\n"),
        ' ID , Alpha , Q_V ,\nRené, "3.5e3" ,0.167,\n Zoë ,"1,200.5",1,\n',
        "id,alpha (PFU/cell),q_v [1/day]\nRené,3500,4.008\nZoë,1200.5,24\nMean,9,9\nSD,1,1\n",
        "id;alpha;q_v\nRené;3 500;0,167\nZoë;1.200,5;1\n",
        ",id,alpha,q_v\n0,René,3500,0.167\n1,Zoë,1200.5,1\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, data):
    axis = cohort(tmp_path, data)
    assert axis.columns == {"alpha": [3500, 1200.5], "q_v": [0.167, 1]}
    assert axis.labels == ["René", "Zoë"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ('alpha,q\n"3,500",1\n', "line 2.*decimals or thousands"),
        ("alpha;q\n3.500;1\n", "line 2.*decimals or thousands"),
        ("alpha;q\n3.500;0,1\n", "line 2.*decimals or thousands"),
        ("alpha,q\n3500,0,1\n", "line 2.*no column title"),
        ("alpha,q\n3500,\n", "line 2: q is missing"),
        ("alpha,qv\n1,2\n", "Did you mean q_v"),
        ("id,alpha\na,1\na,2\n", "line 3.*twice"),
        ("id,dose\na,1\n", "Did you mean injection.dose"),
        ("id,p (mm)\na,1\n", "wrong kind"),
        ("Patient,R_u (mm),p (1/day)\na,2,0.4\nb,2,0.3\nc,2,n/a\n", "line 4: p is missing"),
        ("alpha\n", "no rows"),
        ("1,2\n", "no header"),
    ],
)
def test_an_ambiguous_table_names_its_line(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        cohort(tmp_path, data)


def test_options_settle_what_is_ambiguous(tmp_path):
    axis = cohort(tmp_path, "alpha;age\n3.500;61\n", 'decimal = ","\nignore = ["Age"]')
    assert axis.columns == {"alpha": [3500]}


def test_a_workbook_gives_its_patients_their_groups_and_no_rows_of_means(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    sheet = book.create_sheet("Cohort")
    for row in (
        ["Study 7"],
        [],
        ["ID", "Stage", "R_u (µm)"],
        [1, "SD", 3.125],
        ["SE", "PR", "2,5"],
    ):
        sheet.append(row)
    book.save(tmp_path / "c.xlsx")
    job = {"sample": {"file": tmp_path / "c.xlsx", "decimal": ","}}
    (axis,) = load(job, {}).experiments[0].axes
    assert (axis.labels, axis.columns) == (["1", "SE"], {"R_u": [0.003125, 0.0025]})
    assert axis.design["groups"] == {"Stage": ["SD", "PR"]}
    sheet["XFD1000000"] = 1
    book.save(tmp_path / "c.xlsx")
    with pytest.raises(InputError, match=r"cells in c\.xlsx is past the limit"):
        load(job, {})


def test_an_unnamed_row_of_means_is_pointed_out(tmp_path):
    (tmp_path / "c.csv").write_text("alpha,R_u\n500,2\n1500,2.2\n2500,3\n1500,2.4\n")
    assert (
        "line 5: this row is the mean"
        in load({"sample": {"file": tmp_path / "c.csv"}}, {}).notes[0]
    )


@pytest.mark.parametrize(
    ("title", "encoding"),
    [("Рост опухоли после лечения", "cp1251"), ("腫瘍の成長と治療の一覧表", "cp932")],
)
def test_other_code_pages_are_recognised(tmp_path, title, encoding):
    job = read(tmp_path, f'title = "{title}"\n[parameters]\nalpha = 3\n'.encode(encoding))
    assert job.title == title and "not UTF-8" in job.notes[0]
