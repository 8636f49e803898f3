import laspy
import numpy as np
import pyproj
import pytest
from laspy.vlrs.known import WktCoordinateSystemVlr
from laspy.vlrs.vlrlist import VLRList
from numpy.testing import assert_allclose, assert_array_equal

import cloudreg
from cloudreg.io.cloud import Detail, Source
from cloudreg.io.formats import chunks, describe, system, write_moved
from cloudreg.io.systems import SystemChoice
from tests.support import UTM, assert_moved_las, moved, write_las, yaw_matrix


@pytest.fixture
def points(rng):
    return rng.uniform(0, 50, (300, 3))


@pytest.mark.parametrize("suffix", [".las", ".laz"])
@pytest.mark.parametrize("point_format", [3, 7])
def test_a_far_move_takes_new_offsets_and_keeps_every_field(suffix, point_format, points, tmp_path):
    path, out = write_las(tmp_path / f"in{suffix}", points, point_format), tmp_path / f"out{suffix}"
    write_moved(path, out, yaw_matrix(30, UTM))
    assert_moved_las(path, out, yaw_matrix(30, UTM))
    header = laspy.read(out).header
    assert_array_equal(header.scales, 0.001)
    assert header.are_points_compressed == (suffix == ".laz")
    assert header.vlrs.get_by_id("somebody")[0].record_data == b"\1\2\3"
    records = (h.vlrs.get("ExtraBytesVlr")[0] for h in (header, laspy.read(path).header))
    assert len({record.record_data_bytes() for record in records}) == 1


@pytest.mark.parametrize("count", [1, 300])
def test_a_near_move_keeps_step_and_offsets_even_on_a_flat_axis(count, points, tmp_path):
    path = write_las(tmp_path / "in.las", points[:count] * [1, 1, 0] + [0, 0, 5], step=0.0001)
    write_moved(path, tmp_path / "out.las", yaw_matrix(0, (1, 0, 0)))
    before, after = laspy.read(path), laspy.read(tmp_path / "out.las")
    assert_array_equal([after.header.scales, after.header.offsets], [[0.0001] * 3, [0] * 3])
    assert_array_equal([after.X - 10_000, after.Y, after.Z], [before.X, before.Y, before.Z])


@pytest.mark.parametrize("scale", [1e-3, 1e6])
def test_the_step_follows_a_large_change_of_scale(scale, points, tmp_path):
    path, matrix = write_las(tmp_path / "in.las", points), np.diag([scale] * 3 + [1])
    assert "step" in write_moved(path, tmp_path / "out.las", matrix)[0]
    assert_allclose(
        cloudreg.read(tmp_path / "out.las").points / scale,
        cloudreg.read(path).points,
        rtol=0,
        atol=5e-4,
    )


def test_normals_and_waveform_directions_turn(points, tmp_path):
    las = laspy.read(write_las(tmp_path / "in.las", points, point_format=4))
    las.add_extra_dims([laspy.ExtraBytesParams(f"Normal{axis}", "f4") for axis in "XYZ"])
    las.NormalX = las.x_t = np.ones(300)
    las.write(tmp_path / "in.las")
    write_moved(tmp_path / "in.las", tmp_path / "out.las", yaw_matrix(90) @ np.diag([2, 2, 2, 1]))
    assert_allclose(cloudreg.read(tmp_path / "out.las").normals[0], [0, 1, 0], rtol=0, atol=1e-7)
    assert_allclose(laspy.read(tmp_path / "out.las").y_t, 2)


def with_crs(path, points, code, in_extended_record):
    las = laspy.read(write_las(path, points, point_format=7 if in_extended_record else 3))
    if in_extended_record:
        las.evlrs = VLRList([WktCoordinateSystemVlr(pyproj.CRS(code).to_wkt())])
    else:
        las.header.add_crs(pyproj.CRS(code))
    las.write(path)
    return path


@pytest.mark.parametrize("own_extended", [False, True])
@pytest.mark.parametrize("other_extended", [False, True])
def test_the_coordinate_system_is_taken_kept_or_dropped(
    own_extended, other_extended, points, tmp_path
):
    path = with_crs(tmp_path / "in.las", points, 32632, own_extended)
    frame = with_crs(tmp_path / "frame.las", points, 25833, other_extended)
    assert "32N" in describe(path)["coordinate system"]
    for shift, reference, code, word in (
        (UTM, frame, 25833, "taken"),
        ((1, 0, 0), None, 32632, "kept"),
        (UTM, None, None, "dropped"),
    ):
        assert (
            word
            in write_moved(
                path,
                tmp_path / "out.las",
                yaw_matrix(0, shift),
                SystemChoice(reference and system(reference)),
            )[-1]
        )
        found = laspy.read(tmp_path / "out.las").header.parse_crs()
        assert (found and found.to_epsg()) == code


def test_header_text_need_not_be_ascii(points, tmp_path):
    path = write_las(tmp_path / "in.las", points)
    data = bytearray(path.read_bytes())
    data[26:33] = "Zürich".encode()
    path.write_bytes(data)
    write_moved(path, tmp_path / "out.las", yaw_matrix(10))
    assert (tmp_path / "out.las").read_bytes()[26:33] == data[26:33]
    assert_allclose(
        cloudreg.read(tmp_path / "out.las").points, moved(yaw_matrix(10), points), rtol=0, atol=2e-3
    )


@pytest.mark.parametrize("name", ["cut.las", "cut.laz"])
def test_a_file_cut_anywhere_is_refused(name, points, tmp_path):
    path = with_crs(tmp_path / name, points, 32632, in_extended_record=True)
    data = path.read_bytes()
    for length in [*range(1, len(data), 97), len(data) - 1]:
        path.write_bytes(data[:length])
        with pytest.raises(cloudreg.CloudregError, match=name):
            cloudreg.read(path)


def test_a_cut_between_records_names_both_counts(points, tmp_path):
    path = write_las(tmp_path / "cut.las", points)
    path.write_bytes(path.read_bytes()[: -100 * laspy.read(path).header.point_format.size])
    with pytest.raises(cloudreg.CloudregError, match="declares 300 points, but there are 200"):
        cloudreg.read(path)


@pytest.mark.parametrize("detail", [Detail.POINTS, Detail.INTENSITY])
@pytest.mark.parametrize("point_format", [3, 7])
def test_skipped_attributes_cost_no_point_flag_or_intensity(detail, point_format, points, tmp_path):
    whole = laspy.read(write_las(tmp_path / "in.laz", points, point_format))
    whole.withheld, whole.intensity = np.arange(300) % 7 == 3, np.arange(300)
    whole.write(tmp_path / "in.laz")
    [chunk] = chunks(Source(tmp_path / "in.laz"), detail)
    assert_array_equal(chunk.points, np.where(np.c_[whole.withheld], np.nan, whole.xyz))
    assert detail == Detail.POINTS or (chunk.intensity == np.arange(300)).all()
