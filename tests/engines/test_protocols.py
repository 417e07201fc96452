import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from viro_hpc import InputError, simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*below the grid's resolution")
MODELS = [("abm", "plane"), ("abm", "line"), ("abm", "well-mixed")]
MODELS += [("pde", geometry) for geometry in ("plane", "line", "radial", "well-mixed")]


@given(st.sampled_from(MODELS), st.floats(0.04, 0.5), st.floats(0.001, 3), st.floats(-2, 2))
def test_a_dose_is_conserved_on_any_grid(model, dx, radius, x):
    engine, geometry = model
    centre = {"plane": (x, -x / 3), "line": (x, 0)}.get(geometry, (0, 0))
    dose = {"dose": 1e5, "radius": radius, "centre": centre}
    run = simulate(engine=engine, geometry=geometry, dx=dx, L=2, V_0=0, t_end=0, injection=dose)
    assert run.virus[0] == pytest.approx(1e5, rel=1e-7 if engine == "abm" else 1e-13)


@pytest.mark.parametrize(("engine", "geometry"), MODELS)
def test_a_central_injection_at_time_zero_is_the_initial_virus(engine, geometry):
    given = {"engine": engine, "geometry": geometry, "L": 4, "t_end": 30, "fields_at": [0, 30]}
    injected = simulate(V_0=0, injection={"density": 123456.7, "radius": 0.7}, **given)
    xr.testing.assert_equal(injected, simulate(V_0=123456.7, R_v=0.7, **given))


@pytest.mark.parametrize("engine", ["abm", "pde"])
def test_doses_repeat_also_after_everything_has_gone(engine):
    dose = {"time": 500, "every": 300, "count": 2, "dose": 1e6}
    virus = simulate(engine=engine, R_u=0, q_v=1, L=2, t_end=1200, injection=dose).virus
    np.testing.assert_allclose(
        virus.sel(time=[499, 500, 799, 800, 1100]), [0, 1e6, 0, 1e6, 0], atol=0.1
    )


@pytest.mark.parametrize("engine", ["abm", "pde"])
def test_a_change_takes_effect_at_its_time(engine):
    changes = [{"time": 6, "q_v": 0.1}, {"time": 2.5, "q_v": 0.5}]
    virus = simulate(engine=engine, R_u=0, t_end=10, change=changes).virus
    spans = ((0.167, 2.5), (0.5, 3.5), (0.1, 4))
    left = [(1 - 0.02 * k) ** (t / 0.02) if engine == "abm" else np.exp(-k * t) for k, t in spans]
    assert virus[-1] / virus[0] == pytest.approx(np.prod(left), rel=1e-4)


def tumour(**shape):
    return simulate(t_end=0, fields_at=[0], L=4, shape=shape).u[0] > 0


def test_an_ellipse_has_its_area_and_turns_anticlockwise():
    sites = tumour(radius_x=3, radius_y=1, angle=45, centre=[0.5, 0])
    assert sites.sum() * 0.01 == pytest.approx(3 * np.pi, rel=0.01)
    assert sites.sel(x=2.3, y=1.8) and not sites.sel(x=2.3, y=-1.8)


def test_shapes_unite_without_piling_up():
    shapes = [{"radius": 1, "centre": [x, 0]} for x in (-0.5, 0.5)]
    assert simulate(t_end=0, fields_at=[0], shape=shapes).u.max() == pytest.approx(9000)


@pytest.mark.parametrize("form", ["1", "L", "RGB", "P", "I;16", "alpha", "labels", "dark", "npy"])
def test_a_mask_lies_as_it_looks(tmp_path, form):
    pixels = np.zeros((2, 4), np.uint8)
    pixels[0, 3] = 255  # the top right
    path = tmp_path / ("mask é.npy" if form == "npy" else "mask é.png")
    images = {
        "alpha": np.dstack([0 * pixels] * 3 + [pixels]),
        "labels": pixels // 255,
        "dark": 255 - pixels,
        "I;16": pixels.astype(np.uint16) * 200,
    }
    if form == "npy":
        np.save(path, pixels > 0)
    else:
        (
            Image.fromarray(images[form])
            if form in images
            else Image.fromarray(pixels).convert(form)
        ).save(path)
    sites = tumour(file=path, pixel_size=1, invert=form == "dark")
    assert sites.sum() == 100 and sites.sel(x=1.5, y=0.5)


def test_a_dark_tumour_on_white_is_not_silently_turned_inside_out(tmp_path):
    pixels = np.full((4, 4), 255, np.uint8)
    pixels[1, 2] = 0
    Image.fromarray(pixels).save(path := tmp_path / "scan.png")
    with pytest.warns(UserWarning, match="edge was read as tumour.*invert"):
        assert tumour(file=path, pixel_size=1).sum() > 1000
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert tumour(file=path, pixel_size=1, invert=True).sum() == 100


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"engine": "pde", "injection": {"dose": 1, "centre": [1, 0]}}, "off-centre.*radial"),
        ({"engine": "pde", "shape": {"radius_x": 1, "radius_y": 2}}, "radial.*ellipse"),
        ({"geometry": "line", "injection": {"dose": 1, "centre": [0, 1]}}, "off the line"),
        ({"geometry": "well-mixed", "shape": {"radius": 1}}, "well-mixed"),
        ({"virus": "quasi-steady", "injection": {"dose": 1}}, "free virus"),
        ({"injection": {"dose": 1, "centre": [11, 0]}}, "outside the domain"),
        ({"injection": {"dose": 1, "density": 1}}, "either dose"),
        ({"injection": {"dose": 1, "count": 3}}, "every"),
        ({"injection": {"dose": 1, "tmie": 3}}, "Did you mean time"),
        ({"change": {"time": 1, "dx": 3}}, "dx is not a known key"),
        ({"change": {"time": 1, "D_v": 3}}, "unstable"),
        ({"change": {"time": 1, "q_v": 3}, "beta_tilde": 1}, "beta_tilde is set"),
        ({"shape": {"file": "absent.png", "pixel_size": 1}}, "cannot read the mask"),
        ({"shape": {"file": __file__, "pixel_size": 1}}, "not a whole PNG,"),
        ({"shape": {"mask": np.zeros((2, 2)), "pixel_size": 1}}, "no tumour"),
    ],
)
def test_what_cannot_be_represented_is_refused(given, reason):
    with pytest.raises(InputError, match=reason):
        simulate(**given)


def test_a_huge_image_is_refused_before_it_is_unpacked(tmp_path):
    Image.new("1", (6000, 6000)).save(tmp_path / "huge.png")
    with pytest.raises(InputError, match="36,000,000 pixels is past the limit"):
        tumour(file=tmp_path / "huge.png", pixel_size=1)
