"""What is learnt of one scan: its scanner's place, its plumb line, its ghosts and its noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from cloudreg.io.cloud import Source
from cloudreg.io.rounding import storage_steps
from cloudreg.registration.station.reading.scan import open_scan
from cloudreg.registration.station.reading.thinning import thin
from cloudreg.registration.station.station import prepare
from cloudreg.simulation.sites.site import Box
from tests.support import UTM, moved, room, scans_of, yard_scans

FURNITURE = [Box((-3, 2, 0.9), (2, 1, 1.8)), Box((-1, -2, 0.5), (1.5, 1, 1), 30)]


def station_of(points):
    scan = open_scan("scan", points)
    return prepare(scan, scan.voxel)


@pytest.fixture(scope="module")
def indoors():
    [points], [pose] = scans_of(room(10, 6) + FURNITURE, [(2.5, 0.3)], step=0.5)
    return points, pose


def test_the_scanner_and_the_plumb_line_are_found_in_a_moved_scan(indoors):
    points, pose = indoors
    turn = Rotation.from_euler("xy", [100, 35], degrees=True)
    station = station_of(turn.apply(points) + UTM)
    assert station.has_viewpoint and np.linalg.norm(station.scan.centre - UTM) < 0.15
    assert station.plan.levelling[2] @ turn.apply(pose[2, :3]) > np.cos(np.radians(0.1))


def test_a_merged_cloud_has_no_viewpoint_even_round_the_origin():
    clouds, poses = yard_scans(2, 4)
    merged = np.vstack([moved(pose, points) for pose, points in zip(poses, clouds)])
    assert not open_scan("merged", merged - [20, 0, 1.5]).has_viewpoint


def test_the_viewpoint_that_a_file_states_serves_where_thinning_hides_it(indoors, tmp_path):
    points = thin(indoors[0], 0.1) + np.array([30, 40, 5])
    path, count = tmp_path / "scan.pcd", len(points)
    header = (
        f"VERSION 0.7\nFIELDS x y z\nSIZE 8 8 8\nTYPE F F F\nCOUNT 1 1 1\nWIDTH {count}\nHEIGHT 1\n"
        f"VIEWPOINT 30 40 5 1 0 0 0\nPOINTS {count}\nDATA binary\n"
    )
    path.write_bytes(header.encode() + points.tobytes())
    assert not open_scan("array", points).has_viewpoint
    stated = open_scan("file", Source(path))
    assert stated.has_viewpoint
    assert_allclose(stated.centre, [30, 40, 5])


def test_the_samples_add_up_to_the_area_in_view():
    [points], _ = scans_of(room(6, 4), [(0.3, 0.2)], step=0.4)
    station = station_of(points)
    hidden_by_tripod = np.pi * (1.65 / np.tan(np.radians(60))) ** 2
    assert_allclose(station.area * station.scan.voxel**2, 108 - hidden_by_tripod, rtol=0.1)


def test_the_room_behind_a_mirror_is_dropped_but_not_a_like_room_behind_a_door():
    """A mirror shows just what a hole in the wall of a symmetric pair of rooms would."""
    twins = [Box((x, -1.5, 0.9), (1, 1.5, 1.8)) for x in (-3, 3)]

    def share_behind(sill):
        wall = [Box((0, y, 1.5), (0.02, 2.2, 3)) for y in (-1.9, 1.9)]
        wall += [Box((0, 0, 2.6), (0.02, 2, 0.8)), Box((0, 0, sill - 1), (0.02, 2, 2))]
        [points], [pose] = scans_of(room(10, 6) + twins + wall, [(-2, 0.3)], step=0.5)
        station = station_of(points)
        kept = moved(pose, station.from_file.inverse().apply(station.surface.points))
        return np.mean(kept[:, 0] > 0.5)

    assert share_behind(sill=0.8) < 0.002 < 0.03 < share_behind(sill=0)


def shares_kept(solids, place, spans):
    """Of the points seen through each span of y in the wall at x = 0."""
    [points], [pose] = scans_of(room(10, 6) + solids, [place], step=0.4)
    station, counts = station_of(points), []
    for own in (station.surface.points, station.scan.points * station.from_file.scale):
        x, y, _ = moved(pose, station.from_file.inverse().apply(own)).T
        crossing = (place[1] + (y - place[1]) * place[0] / (place[0] - x))[x > 0.6]
        counts.append([np.sum((low < crossing) & (crossing < high)) for low, high in spans])
    return np.divide(*counts)


def wall_with(openings, thickness):
    """At x = 0. Each opening is (from y, to y, sill), and its lintel is at 2.2."""
    edges = [-3, *(y for low, high, _ in openings for y in (low, high)), 3]
    parts = [(*span, 0, 3) for span in zip(edges[::2], edges[1::2])] + [(-3, 3, 2.2, 3)]
    parts += [(low, high, -1, sill) for low, high, sill in openings]
    return [Box((0, (a + b) / 2, (c + d) / 2), (thickness, b - a, d - c)) for a, b, c, d in parts]


def test_a_deep_sill_at_the_height_of_a_desk_is_no_threshold():
    desks = [Box((x, -1.5, 0.4), (1.2, 1.2, 0.8)) for x in (-3, 3)]
    solids = desks + wall_with([(-1, 1, 0.8)], 0.3)
    assert shares_kept(solids, (-1.5, 0.3), [(-1, 1)])[0] < 0.02


def test_a_mirror_is_told_from_the_door_beside_it():
    wall = wall_with([(-1.2, -0.2, 0.8), (0.15, 1.1, 0)], 0.02)
    mirror, door = shares_kept(wall, (-2, 0), [(-1.2, -0.2), (0.15, 1.1)])
    assert mirror < 0.02 and door > 0.98


def test_a_file_saved_to_the_centimetre_is_no_smoother_than_that(indoors):
    rounded = np.round(indoors[0], 2)
    assert not storage_steps(indoors[0]).any()
    assert_allclose(storage_steps(rounded), 0.01)
    station = station_of(rounded)
    assert station.surface.roughness.min() * station.scan.voxel >= 0.0028
