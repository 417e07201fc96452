"""Model files: what they mean, and how bad ones are refused."""

import pytest

import viro_hpc
from tests.models import LATENT
from viro_hpc import InputError
from viro_hpc.api import load
from viro_hpc.job.settings import DECLARED
from viro_hpc.model import names
from viro_hpc.model.description import equations
from viro_hpc.model.tables import shipped_models


def rate(text):
    return {"rules": {"extra": {"does": "u ->", "rate": text}}}


def many(section, count, entry):
    return {section: {f"n{place}": entry for place in range(count)}}


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (rate("alhpa * i"), r"\[rules\] extra: rate .* alhpa is not known. Did you mean alpha\?"),
        (rate("total(rhoo)"), r"Did you mean total\(rho\)"),
        (rate("sin(u)"), "sin"),
        (rate("__import__('os')"), "extra: rate"),
        (rate("u.real"), "extra: rate"),
        (rate("u if i else v"), "extra: rate"),
        (rate("2 u"), "extra: rate"),
        (rate("u +"), "extra: rate"),
        (rate("1 / 0"), "not finite"),
        (rate("1e999 * u"), "not finite"),
        (rate("log(-1) * u"), "not finite"),
        (rate("u + " * 300 + "u"), "past the limit"),
        (rate("(" * 100 + "u" + ")" * 100), "past the limit"),
        ({"parameters": {"k": float("nan")}}, r"\[parameters\] k: .*not finite"),
        ({"parameters": {"k": {"defualt": 1}}}, "Did you mean default"),
        ({"parameters": {"u": 1}}, "clash of names: u is already a cell"),
        ({"parameters": {"seeds": 1}}, "clash of names: seeds is already a key of a job"),
        ({"cells": {"alpha": {"kind": "other"}}}, r"\[cells.alpha\] clash of names"),
        ({"cells": {"e": {"kind": "other"}}, "fields": {"e": {}}}, "e is already a cell"),
        ({"fields": {"f": {}, "f_total": {}}}, "f_total is already the total of f"),
        ({"cells": {"e": {"kind": "imune"}}}, r"\[cells.e\] kind"),
        ({"cells": {"e": {"kind": "other", "towards": {"u": 1}}}}, "u is not a field"),
        ({"rules": {"r": {"does": "u + i -> 2 i", "rate": 1}}}, "at most one cell on its left"),
        ({"rules": {"r": {"does": "2 u -> u", "rate": 1}}}, "at most one cell on its left"),
        ({"rules": {"r": {"does": "u -> j", "rate": 1}}}, "j is not a cell"),
        ({"rules": {"r": {"does": "v ->", "rate": 1}}}, "v is a field"),
        ({"rules": {"r": {"does": "u ->"}}}, "needs rate"),
        ({"extends": "imune"}, "Did you mean immune"),
        (many("cells", 11, {"kind": "other"}), "13 kinds of cell is past the limit of 12"),
        (many("fields", 8, {}), "9 fields is past the limit of 8"),
        (many("rules", 100_000, {}), "rules is past the limit of 64"),
    ],
)
def test_a_bad_model_is_refused_with_its_entry_and_the_cause(model, message):
    with pytest.raises(InputError, match=message):
        viro_hpc.settings(rules=model)


def test_a_circle_of_extends_exits_2_and_names_its_files(viro, tmp_path):
    (tmp_path / "a.toml").write_text('extends = "b.toml"')
    (tmp_path / "b.toml").write_text('extends = "a.toml"')
    assert "circle: a.toml -> b.toml -> a.toml" in viro("model", tmp_path / "a.toml", status=2)


def test_a_file_changes_what_it_names_and_keeps_the_rest(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models/base.toml").write_text('extends = "immune"\nparameters.zeta = 2')
    own = 'extends = "base.toml"\n[rules]\nlysis = { rate = "2 * q" }'
    (tmp_path / "models/own.toml").write_text(own)
    (tmp_path / "job.toml").write_text('[model]\nrules = "models/own.toml"')
    settings = load(tmp_path / "job.toml", {}).experiments[0].first
    assert settings.parameters["zeta"] == 2 and settings.model.parameters["zeta"].unit == "1/h"
    assert "dv/dt = D_v * lap(v) - q_v * v + alpha * 2 * q * i" in equations(settings.system)


def test_the_equations_are_the_papers():
    assert equations(load({}, {"movement": "pressure"}).experiments[0].first.system) == [
        "du/dt = div(D_P / K * u * grad(rho)) + p * (1 - rho / K) * u - beta * v / K * u",
        "di/dt = div(D_P / K * i * grad(rho)) + beta * v / K * u - q * i",
        "dv/dt = D_v * lap(v) - q_v * v + alpha * q * i",
        "rho = u + i",
    ]


def test_a_parameter_goes_wherever_a_setting_does_and_k_is_not_capital_k():
    job = {
        "model": {"rules": LATENT},
        "parameters": {"K": 500},
        "change": {"time": 5, "k": 1},
        "experiment": {
            "set": {"k": 0.3},
            "swept": {"sweep": {"k": [1, 2], "change.k": [3, 4]}},
            "sampled": {"sample": {"count": 4, "k": {"from": 5, "to": 6}}},
        },
    }
    given, swept, sampled = load(job, {}).experiments
    assert (given.first.parameters["k"], given.first.parameters["K"]) == (0.3, 500)
    assert (swept.settings(3).parameters["k"], swept.settings(3).change[0].values) == (2, {"k": 4})
    assert 5 < sampled.first.parameters["k"] < 6
    assert {kernels for each in (given, swept) for kernels in each.survey.kernels} == {
        sampled.survey.kernels[0]
    }
    with pytest.raises(InputError, match="zeta is not a setting"):
        load(job, {"zeta": 1})


def test_no_key_of_a_job_can_be_taken_by_a_model():
    assert [key for key in DECLARED if not names.present_use(key)] == []


@pytest.mark.parametrize("name", shipped_models())
def test_a_shipped_model_prints_and_its_source_is_a_model(viro, tmp_path, name):
    (path := tmp_path / "copy.toml").write_text(viro("model", name, "--source"))
    printed = viro("model", path)
    assert all(part in printed for part in ("u -> 2 u", "du/dt = ", "burst size"))
    assert viro_hpc.settings(rules=path) == viro_hpc.settings(rules=name)
