"""A declared model, and a run in space, through every command."""

import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

import viro_analysis as analysis
from tests.commands import assert_same_results, in_process, load, write_job
from viro_hpc.model.tables import shipped_models

NEW_CELL = """
[cells.memory]
kind = "other"
meaning = "<b>memory</b> $"

[rules.remembering]
does = "e -> memory"
rate = "0.1"
"""


def test_one_file_adds_a_cell_that_all_outputs_show_and_the_result_reruns_alone(viro, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/own.toml").write_text(shipped_models()["immune"] + NEW_CELL)
    job = {"model": {"rules": "own.toml", "engine": "pde"}, "run": {"t_end": 30}}
    path = write_job(tmp_path / "in", job | {"output": {"fields_every": 10}})
    out, env = tmp_path / "out", {"VIRO_CACHE_DIR": str(tmp_path / "cache")}
    assert "e, memory, phi" in (checked := viro("check", path)) and "paper's rules" in checked
    printed = viro("run", path, "-o", out, "-n", 2, "--set", "zeta=[0.5, 5]", env=env)
    results, report = load(out / "results.nc"), (out / "report.html").read_text()
    assert printed.count("Compiling") == 1 and (results.memory_total[:, -1] > 0).all()
    assert results.memory.dims == ("zeta", "frame", "r") and results.zeta.units == "1/h"
    assert "memory_total" in analysis.ensemble(results)
    assert "dmemory/dt = 0.1 * e" in report and "&lt;b&gt;memory" in report
    viro("animate", out / "results.nc", "-o", tmp_path / "run.gif")
    assert Image.open(tmp_path / "run.gif").n_frames == 4
    shutil.rmtree(tmp_path / "in")
    words = "run", out / "results.nc", "--no-report", "-n", 1, "-o"
    viro(*words, tmp_path / "again", env=env)
    assert_same_results(tmp_path / "again", out)
    assert "Compiling" not in viro(*words, tmp_path / "other", "--set", "chi=0", env=env)
    assert "rules differ" in viro(*words, out, "--set", "rules=immune", status=2)


def test_theory_shows_none_of_the_papers_figures_for_another_model():
    theory = json.loads(in_process("theory", "--json", "--set", "rules=immune"))
    assert set(theory["equilibrium"]) == {"u", "i", "v", "e", "phi"}
    assert theory["infection_speed"] is theory["tumour_speed"] is theory["beta_tilde"] is None


@pytest.mark.parametrize("geometry", ["space", "plane", "spherical"])
def test_exported_frames_read_back_in_vtk(tmp_path, geometry):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader

    centre = {"space": [0.3, -0.6, 1], "plane": [0.3, -0.6], "spherical": [0, 0]}[geometry]
    job = {"model": {"engine": "pde", "geometry": geometry}, "grid": {"L": 2.6}}
    job |= {"shape": {"radius": 0.5, "centre": centre}, "sweep": {"alpha": [1, 3500]}}
    given = "--set", "t_end=2", "--set", "fields_every=1", "-n", 1, "--threads", 2
    report = ["--no-report"] * (geometry != "space")
    in_process("run", write_job(tmp_path, job), "-o", tmp_path, *given, *report)
    in_process("export", tmp_path / "results.nc", "-o", tmp_path / "vtk", "--at", "alpha=3500")
    frames = list(ElementTree.parse(tmp_path / "vtk/run.pvd").iter("DataSet"))
    assert [float(frame.get("timestep")) for frame in frames] == [0, 1, 2]
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(tmp_path / "vtk" / frames[-1].get("file")))
    reader.Update()
    image, stored = reader.GetOutput(), load(tmp_path / "results.nc").sel(alpha=3500, frame=2)
    stored = analysis.section(stored) if geometry == "spherical" else stored
    for name in "uiv":
        assert (
            vtk_to_numpy(image.GetPointData().GetArray(name)) == stored[name].values.ravel()
        ).all()
    u = vtk_to_numpy(image.GetPointData().GetArray("u"))
    middle = np.mean([image.GetPoint(place) for place in np.flatnonzero(u > u.max() / 3)], axis=0)
    assert middle == pytest.approx([*centre, 0][:3], abs=0.03)
