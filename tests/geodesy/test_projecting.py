"""Control between real coordinate systems, against PROJ called directly and published figures."""

from pathlib import Path

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose
from pyproj.transformer import TransformerGroup

from cloudreg import CloudregError
from cloudreg.geodesy.control.reading import ControlOptions, read_control

US_FOOT = 1200 / 3937
NEW_YORK, LOS_ANGELES, PHOENIX, KASSEL = (-73.9, 40.75), (-118.3, 34.1), (-112, 33.5), (9.3, 51.3)
PAIRS = {
    NEW_YORK: "6318>6539 6347>6539 6539>6347 6538>6539 6539>6538 6347+6360>6347 6318+6360>6539 "
    "6347>6539+5703 6317>6539 6319>6317 6319>6539 6539+6360>6347+5703 6347+5703>6539+6360 "
    "6347+6357>6347 26918>2263 4269>2263 32118>2263 6539+8228>6539 6539>6317",
    LOS_ANGELES: "4269>2229 2229>26911 26945>2229 2229+6360>26911+5703",
    PHOENIX: "2223>26912 26912>2223 4269+8228>2223",  # international feet
    KASSEL: "4258>25832 25832>25833 25832>3044 3044>25832 4936>25832 25832>4936 4937>4647 "
    "25832+7837>4647+7837 25832>3035 4326>32632 4978>32632 31467>31466 4314>31467",
    (10.5, 47.1): "31251>31254 4805>31251 31254>31251 31281>31251",  # Ferro
    (-8.5, 39.5): "4803>20790 20790>20791 4207>20790",  # Lisbon
    (2.5, 47): "4807>27572 27572>27562 4171>2154",  # Paris, in grads
    (8.2, 46.8): "4150>2056 2056+5728>2056",
    (18, 59.3): "3006>3011 4619>3006",  # north first
    (174.8, -41.3): "4167>2193 2193>2113",
    (27.5, -26): "4148>2052",  # westings and southings
    (15, 50): "5514>5513 4156>5514",
}


def read(tmp_path, text, own, crs, **options):
    (tmp_path / "c.csv").write_text(text)
    given = ControlOptions(control_crs=own and f"EPSG:{own}", **options)
    return read_control(Path(tmp_path / "c.csv"), given, crs and pyproj.CRS(f"EPSG:{crs}"))


def listed(points, header="id,east,north,z"):
    return header + "".join(
        f"\nP{k},{x!r},{y!r},{z!r}" for k, (x, y, z) in enumerate(np.asarray(points).tolist())
    )


def transformed(own, crs, points):
    way = pyproj.Transformer.from_crs(own, crs, always_xy=True)
    return np.transpose(way.transform(*np.transpose(points)))


def upwards(crs):
    """Metres in a unit of its heights. Where it has none, they are in the unit of its plan."""
    axis = crs.axis_info[-1]
    is_angle = crs.is_geographic and len(crs.axis_info) == 2
    return 1 if is_angle else axis.unit_conversion_factor * (-1 if axis.direction == "down" else 1)


@pytest.mark.parametrize(
    ("place", "pair"), [(place, pair) for place, own in PAIRS.items() for pair in own.split()]
)
def test_control_agrees_with_proj_to_a_millimetre(place, pair, tmp_path):
    own, crs = (pyproj.CRS(f"EPSG:{code}") for code in pair.split(">"))
    places = np.array([[0, 0, 100], [0.003, 0.001, 112], [0.001, 0.002, 95]]) + np.r_[place, 0]
    points = transformed(
        4979 if own.is_geocentric else 4326, own if own.is_geocentric else own.to_2d(), places
    )
    header = "id,lon,lat,z" if own.is_geographic else "id,east,north,z"
    control = read(tmp_path, listed(points, header), *pair.split(">"))

    metres = crs.axis_info[0].unit_conversion_factor
    if own.is_geocentric or crs.is_geocentric:
        expected = transformed(
            own.to_3d(), crs.to_3d(), points * [1, 1, upwards(own) / upwards(own.to_3d())]
        )
        heights = expected[:, 2] * upwards(crs.to_3d())
    else:
        expected, heights = transformed(own, crs, points), points[:, 2] * upwards(own)
    assert_allclose(control.points * metres, np.c_[expected[:, :2] * metres, heights], 0, 0.001)
    assert control.unit.metres == pytest.approx(metres)


@pytest.mark.parametrize(
    ("own", "crs", "point", "height"),
    [
        ("6347+6360", "6347", "590000,4510000", 30.48006),
        ("6318+6360", "6539", "-73.9,40.75", 100),
        ("6347", "6539+5703", "590000,4510000", 328.08333),
    ],
)
def test_heights_are_read_in_their_own_unit(own, crs, point, height, tmp_path):
    control = read(tmp_path, f"id,east,north,z\nA,{point},100", own, crs)
    assert control.points[0, 2] == pytest.approx(height, abs=1e-4)


def test_a_geocentric_height_comes_out_in_the_unit_of_the_plan(tmp_path):
    point = transformed(6319, 6317, [[*NEW_YORK, -32.5]])
    assert read(tmp_path, listed(point, "id,x,y,z"), 6317, 6539).points[0, 2] == pytest.approx(
        -32.5 / US_FOOT
    )


GSI = "110001+0000000A 81..11+0000006500000000 82..11+0000001850000000 83..11+00100000"


@pytest.mark.parametrize(
    ("text", "factor"),
    [
        ("id,Easting (ft),Northing (ft),Height (ft)\nA,6500000,1850000,100", 1),
        ("id,Easting (US survey feet),Northing,Height\nA,6500000,1850000,100", 1),
        ("id,Easting (ift),Northing (ift),Height (ift)\nA,6500000,1850000,100", 0.3048 / US_FOOT),
        (GSI, 1),
    ],
)
def test_a_bare_foot_is_the_systems_own(text, factor, tmp_path):
    assert_allclose(read(tmp_path, text, None, 2229).points / factor, [[6.5e6, 1.85e6, 100]], 1e-12)


def test_each_column_has_its_own_unit(tmp_path):
    text = "id,east,north,z [m],sx [mm],sy [mm],sz [mm]\nA,6500000,1850000,100,2,2,5"
    control = read(tmp_path, text, None, 2229)
    assert_allclose(control.points, [[6.5e6, 1.85e6, 100 / US_FOOT]], 1e-12)
    assert_allclose(control.sigmas * US_FOOT, [[0.002, 0.002, 0.005]])


@pytest.mark.parametrize("crs", [31466, 31467])
def test_x_is_north_where_only_then_the_points_lie_in_the_area(crs, tmp_path):
    control = read(tmp_path, "id,x,y,z\nA,5540000,3500000,100", 31467, crs)
    assert_allclose(control.points, transformed(31467, crs, [[3.5e6, 5.54e6, 100]]), 0, 0.001)
    assert "north comes first" in control.notes[0]


@pytest.mark.parametrize(
    ("text", "own", "crs", "cause"),
    [
        ("id,east,north,z\nA,5540000,3500000,1", 31467, 25832, "line 2 lies outside .*,north,east"),
        ("id,x,y,z\nA,5e5,5.6e6,1\nB,5e5,5.6e5,1", None, 25832, "line 3 lies outside the area"),
        ("id,x,y,z\nA,5e5,5.6e6,1", 25832, 2263, "outside the area of NAD83 / New York"),
        ("id,x,y,z\nA,190000,230000,1", 5186, 5179, "may be in either order"),
        ("id,x [ft],y [ft],z\nA,1935000,14800000,1", None, 6347, "the two feet differ by 9 m"),
        ("id,x,y,z\nA,590000,4510000,1", None, "6347+6357", "has depths"),
        ("id,x,y,z\nA,1,2,3", 5703, 6347, "heights alone"),
    ],
)
def test_what_could_be_far_off_is_refused_with_its_cause(text, own, crs, cause, tmp_path):
    with pytest.raises(CloudregError, match=cause):
        read(tmp_path, text, own, crs)


@pytest.mark.filterwarnings("ignore:Best transformation")
@pytest.mark.parametrize(
    ("own", "crs", "text", "grid"),
    [
        (31467, 25832, "id,x,y,z\nA,5540000,3500000,100", "de_"),
        (4258, 27700, "id,lon,lat,z\nA,-1.5,52.5,100", "uk_os_OSTN15"),
        (6319, "6347+5703", "id,lon,lat,z\nA,-73.9,40.75,100", "us_noaa_g"),
    ],
)
def test_a_grid_that_is_missing_is_named(own, crs, text, grid, tmp_path):
    if not TransformerGroup(f"EPSG:{own}", f"EPSG:{crs}").unavailable_operations:
        pytest.skip("the grid is installed")
    with pytest.raises(CloudregError, match=f"needs the grid {grid}"):
        read(tmp_path, text, own, crs)


def test_control_that_is_no_better_than_the_fallback_needs_no_grid(tmp_path):
    control = read(tmp_path, "id,lon,lat,z,sigma\nA,-1.5,52.5,100,5", 4258, 27700)
    assert_allclose(control.points, transformed(4258, 27700, [[-1.5, 52.5, 100]]), 0, 0.001)


@pytest.mark.parametrize(
    ("crs", "point", "scale"),
    [
        (31251, (3000, 220_000), 1 + 3000**2 / 2 / 6.38e6**2),
        (20790, (200_000, 300_000), 1),
        (27572, (600_000, 2_200_000), 0.99987742),
        (25832, (500_000, 5_600_000), 0.9996),
        (2223, (700_000, 900_000), 0.9999),
    ],
)
def test_the_grid_scale_is_the_published_one_on_any_meridian(crs, point, scale, tmp_path):
    grid = read(tmp_path, listed([[*point, 1000]]), None, crs, grid_scale="auto").grid
    metres = pyproj.CRS(crs).axis_info[0].unit_conversion_factor
    assert grid.projection == pytest.approx(scale, abs=1e-8)
    assert grid.height == pytest.approx(1 - 1000 * metres / 6.371e6, abs=1e-7)


def test_web_mercator_has_no_single_scale(tmp_path):
    with pytest.raises(CloudregError, match="not conformal"):
        read(tmp_path, listed([[1e6, 6_446_276, 0]]), None, 3857, grid_scale="auto")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,east,north\nA,1,2\nB,3,4", r"no column for z \(the height\)"),
        ("id,east,north\n1,1.5,2.5\n2,3.5,4.5", "no column for z"),
        ("id,east,height\nA,1,2\nB,3,4", r"no column for y \(the northing\)"),
        ("id,east,north,code\nA,1,2,nail\nB,3,4,nail", "no column for z"),
        ("id,height\nA,1\nB,3", "no column for x .* or y"),
        ("id,x,y,z\nA,1,,2\nB,3,,4", "the column for y is empty"),
    ],
)
def test_a_column_that_is_missing_or_empty_is_named(text, cause, tmp_path):
    with pytest.raises(CloudregError, match=f"c.csv: .*{cause}"):
        read(tmp_path, text, None, None)


def test_names_that_differ_in_case_are_the_cause_that_is_given(cli):
    rows = "\n{},0,0,0\n{},9,0,1\n{},0,8,2\n{},7,7,5"
    Path("s1.csv").write_text("id,x,y,z" + rows.format("North", "South", "East", "West"))
    Path("s2.csv").write_text(Path("s1.csv").read_text())
    Path("c.csv").write_text("ID,EAST,NORTH,HEIGHT" + rows.format("NORTH", "SOUTH", "East", "West"))
    run = cli("adjust", "s1.csv", "s2.csv", "--control", "c.csv", "-o", "out")
    [doubt] = [line for line in run.err.splitlines() if "does not fix the datum" in line]
    assert run.status == 3 and "'NORTH' and 'North'" in doubt
