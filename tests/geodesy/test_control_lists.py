"""Control as surveyors have it: without names, in degrees, and on a projection."""

from pathlib import Path

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from cloudreg import CloudregError
from cloudreg.geodesy.control.reading import ControlOptions, read_control
from cloudreg.geodesy.control.solving import NoFit
from cloudreg.geodesy.control.unnamed import match_control
from tests.support import UTM, moved, yaw_matrix

TARGETS = np.random.default_rng(5).uniform(0, [80, 30, 3], (60, 3))
ROWS = [41, 7, 22, 58, 3, 30]
ON_GRID = np.random.default_rng(6).normal(moved(yaw_matrix(130, UTM), TARGETS[ROWS]), 0.001)
ZONE_32 = pyproj.CRS(25832)


def matched(control, targets=TARGETS, upright=True, named=-1):
    return match_control(
        control, targets, [f"P{k}" for k in range(len(control))], 0.1, 0.002, upright, named
    )


def test_control_is_matched_by_its_geometry_even_where_it_is_wrong_or_elsewhere():
    assert_array_equal(matched(ON_GRID), ROWS)
    assert_array_equal(matched(ON_GRID[:3]), ROWS[:3])
    control = np.vstack([ON_GRID, UTM + np.array([[500, 0, 0], [20, 10, 1]])])
    control[1, 0] += 0.03
    assert_array_equal(matched(control), [*ROWS, -1, -1])
    geocentric = Rotation.from_rotvec([0.5, -0.4, 1]).apply(ON_GRID)
    assert_array_equal(matched(geocentric), ROWS)


@pytest.mark.parametrize("heights", [1, 4])
def test_points_that_are_known_in_plan_alone_are_matched(heights):
    control = ON_GRID.copy()
    control[heights:, 2] = np.nan
    assert_array_equal(matched(control), ROWS)


@pytest.mark.parametrize(
    ("control", "cause"),
    [
        (ON_GRID[:, [1, 0, 2]], "east and north look exchanged"),
        (ON_GRID[:3, [1, 0, 2]], "east and north look exchanged"),
        (ON_GRID / 0.3048, "in feet, and the scans in metres"),
    ],
)
def test_a_slip_in_the_control_is_named(control, cause):
    with pytest.raises(NoFit, match=cause):
        matched(control)


def test_another_sites_control_never_matches(rng):
    for _ in range(30):
        with pytest.raises(NoFit):
            matched(rng.uniform(0, [80, 30, 3], (6, 3)))


def test_a_symmetric_layout_is_refused_until_a_point_breaks_the_symmetry():
    corners = np.array([[0, 0, 1], [20, 0, 1], [20, 9, 1], [0, 9, 1], [4, 2, 2.0]])
    with pytest.raises(NoFit, match=r"two ways: P\d may be the one at \(.*\) or the one at"):
        matched(corners[:4] + UTM, corners)
    assert_array_equal(matched(corners + UTM, corners), range(5))
    named = np.array([2, -1, -1, -1])
    assert_array_equal(matched(corners[:4] + UTM, corners, named=named), [2, 3, 0, 1])


def read(tmp_path, text, crs=ZONE_32, **options):
    (tmp_path / "c.csv").write_text(text)
    return read_control(Path(tmp_path / "c.csv"), ControlOptions(**options), crs)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("name,Latitude,Longitude,height\nA,48.0,9.0,300.5", None),
        ("id;lon (deg);lat (deg);h (m)\nA;9,0;48,0;300,5", None),
        ("id,easting,northing,lon,lat,z\nA,1,2,9.0,48.0,300.5", None),
        ("A,48.0,9.0,300.5", "id,lat,lon,z"),
        ("A,48.0,9.0,300.5", None),
        ("A,9.0,48.0,300.5", None),
    ],
)
def test_geographic_control_is_projected(text, columns, tmp_path):
    """On the central meridian, the northing is 0.9996 of the meridian's arc."""
    arc = pyproj.Geod(ellps="GRS80").inv(9, 0, 9, 48)[2]
    control = read(tmp_path, text, control_crs="EPSG:4258", control_columns=columns)
    assert_allclose(control.points, [[500_000, 0.9996 * arc, 300.5]], rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("id,lat,lon,z\nA,48.0,9.0,1", {}, "degrees"),
        ("id,lat,lon,z\nA,48.0,9.0,1", {"control_crs": "EPSG:4258", "crs": None}, "with --crs"),
        ("id,lat,lon,z\nA,9.0,48.0,1", {"control_crs": "EPSG:4258"}, "outside the area"),
        ("A,9.5,10.5,1", {"control_crs": "EPSG:4326", "crs": pyproj.CRS(32632)}, "either order"),
        ("id,x,y,z\nA,1,2,3", {"control_crs": "nowhere"}, "must be a system"),
        ("id,x,y,z\nA,5e5,5e6,3", {"grid_scale": "400"}, "factor near 1"),
        ("id,x,y,z\nA,1,2,3", {"grid_scale": "auto", "crs": None}, "give --crs"),
        ("id,x,y,z\nA,5e5,5e6,", {"grid_scale": "auto"}, "the column for z is empty"),
        ("id,x,y,z\nA,6e6,2e6,0", {"grid_scale": "auto", "crs": pyproj.CRS(3035)}, "not conformal"),
    ],
)
def test_what_cannot_be_projected_or_scaled_is_refused(text, options, cause, tmp_path):
    with pytest.raises(CloudregError, match=cause):
        read(tmp_path, text, **options)


def test_the_automatic_grid_scale_gives_back_the_lengths_on_the_ground(tmp_path):
    places = np.array([[11.0, 48.0, 900], [11.004, 48.001, 900], [11.001, 48.003, 900]])
    rows = "".join(f"\nP{k},{x},{y},{z}" for k, (x, y, z) in enumerate(places))
    control = read(tmp_path, "id,lon,lat,h" + rows, control_crs="EPSG:4258", grid_scale="auto")
    in_space = np.transpose(
        pyproj.Transformer.from_crs(4937, 4936, always_xy=True).transform(*places.T)
    )
    ours, true = (np.linalg.norm(x - np.roll(x, 1, 0), axis=1) for x in (control.points, in_space))
    assert_allclose(ours, true, rtol=0, atol=3e-4)
    assert control.grid.factor == pytest.approx(control.grid.projection * control.grid.height)
    assert_allclose(control.points.mean(0)[:2], control.grid.centre, rtol=0, atol=1e-6)
