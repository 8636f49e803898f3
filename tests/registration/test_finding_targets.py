"""Spheres and checkerboards at planted places, and things that only look like them."""

import json
from dataclasses import replace

import laspy
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import cloudreg
from cloudreg import Cloud, CloudregError
from cloudreg.registration.targets import search
from cloudreg.registration.targets.cubes import apart
from cloudreg.registration.targets.diameters import with_diameters
from cloudreg.registration.targets.search import Findings
from cloudreg.registration.targets.spheres import Sphere
from cloudreg.simulation.sites import scanner, site
from cloudreg.simulation.sites.site import Ball, Box, Checkerboard, Column
from tests.support import UTM, reference, room, write_las

EYE = np.array([0, 0, 1.5])
WALL = [Box((6, 0, 1.5), (0.2, 12, 6))]


def view(solids, rng, step=0.1, noise=0.001):
    """What a scanner at EYE sees within 30° of the x axis, with mixed pixels at its edges."""
    azimuth, elevation = np.radians(np.mgrid[-30:30:step, -12:12:step])
    rays = np.stack([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)], -1).reshape(-1, 3)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    ranges = site.first_hits(solids + WALL, EYE, rays)
    boards = (one for one in solids if isinstance(one, Checkerboard))
    shades = sum(one.shades(EYE + rays * ranges[:, None]) for one in boards)
    jumps = np.roll(ranges, azimuth.shape[1]) - ranges
    ranges += jumps * rng.random(len(rays)) * ((abs(jumps) > 0.1) & (rng.random(len(rays)) < 0.5))
    points = EYE + rays * rng.normal(ranges, noise)[:, None]
    return Cloud(points, intensity=rng.normal(0.5, 0.01, len(rays)) + shades)


def errors(found, centres):
    """Each planted centre's nearest target, and its error."""
    assert len(found) == len(centres)
    nearest = [min(found, key=lambda one: np.linalg.norm(one.centre - c)) for c in centres]
    return nearest, np.array([one.centre for one in nearest]) - centres


def in_deviations(targets, misses):
    squares = [miss @ np.linalg.solve(one.covariance, miss) for one, miss in zip(targets, misses)]
    return np.sqrt(np.mean(squares) / 3)


def test_spheres_of_the_usual_sizes_are_found_as_precisely_as_is_stated(rng):
    sizes = np.tile([0.1, 0.145, 0.2, 0.23], 3)
    centres = np.c_[rng.uniform(4, 5, 12), np.linspace(-1.9, 1.9, 12), rng.uniform(1, 2, 12)]
    solids = [x for centre, size in zip(centres, sizes) for x in site.sphere_target(*centre, size)]
    found, misses = errors(cloudreg.find_targets(view(solids, rng)), centres)
    assert [(one.kind, one.diameter) for one in found] == [("sphere", size) for size in sizes]
    assert abs(misses).max() < 0.0007 and 0.6 < in_deviations(found, misses) < 1.6
    beams = np.pi * (sizes / 2 / np.linalg.norm(centres - EYE, axis=1) / np.radians(0.1)) ** 2
    assert_allclose([one.points for one in found], beams, rtol=0.15)
    assert min(one.quality for one in found) > 0.85


@pytest.mark.parametrize(("width", "sectors"), [(0.1, 4), (0.15, 4), (0.3, 4), (0.2, 8), (0.3, 8)])
def test_checkerboards_are_found_at_any_angle_in_their_plane(width, sectors, rng):
    centres = np.c_[rng.uniform(3.6, 4, 6), np.linspace(-1.6, 1.6, 6), rng.uniform(1.1, 1.9, 6)]
    boards = [
        Checkerboard(tuple(centre), 180 + rng.uniform(-25, 25), twist, width, sectors)
        for centre, twist in zip(centres, [0, 10, 33, 45, 71, 135])
    ]
    cloud = view(boards, rng)
    found, misses = errors(cloudreg.find_targets(cloud), centres)
    assert {one.kind for one in found} == {"checkerboard"} and np.isnan(found[0].diameter)
    assert abs(misses).max() < 0.001 and 0.5 < in_deviations(found, misses) < 2
    assert cloudreg.find_targets(cloud.points) == []
    other_scale = cloudreg.find_targets(replace(cloud, intensity=4095 * cloud.intensity - 2048))
    assert_allclose(errors(other_scale, centres)[1], misses, rtol=0, atol=1e-4)


class Stretched(Ball):
    """A head: an ellipsoid of about a target's size."""

    def ranges(self, origin, rays):
        axes = np.array([1, 0.92, 1.15])
        lengths = np.linalg.norm(rays / axes, axis=1)
        start = self.centre + (origin - self.centre) / axes
        return super().ranges(start, rays / axes / lengths[:, None]) / lengths

    @property
    def sphere(self):
        return np.array(self.centre), 2 * self.radius


@pytest.mark.parametrize(
    "solids",
    [
        pytest.param([Column((4, 0, 0), 0.0725, 3), Column((4, 1, 0), 0.1, 1.5)], id="pipes"),
        pytest.param([Column((4, 0, 0), 0.075, 1.2), Ball((4, 0, 1.2), 0.075)], id="bollard"),
        pytest.param([Stretched((4, 0, 1.6), 0.1), Column((4, 0, 0), 0.05, 1.55)], id="head"),
        pytest.param([Ball((4, 0, 2), 0.15), Ball((4, 1, 2), 0.06)], id="globes of other sizes"),
        pytest.param([Ball((5.9, 1, 2), 0.1)], id="dome on a wall"),
        pytest.param([Box((4, 0, 1.4), (0.12, 0.12, 0.12), 45, 35)], id="corner"),
    ],
)
def test_what_is_only_partly_a_sphere_is_no_target(solids, rng):
    found = cloudreg.find_targets(view(solids + site.sphere_target(4, -1, 1.5), rng))
    assert abs(errors(found, [[4, -1, 1.5]])[1]).max() < 0.001


@pytest.mark.parametrize(
    "pattern",
    [
        pytest.param(
            lambda u, v: np.sign(np.sin(u * np.pi / 0.1) * np.sin(v * np.pi / 0.1)),
            id="small tiles",
        ),
        pytest.param(
            lambda u, v: np.sign(np.sin(u * np.pi / 0.4) * np.sin(v * np.pi / 0.4)),
            id="large tiles",
        ),
        pytest.param(lambda u, v: (u % 0.5 < 0.2) & (v % 0.5 < 0.2), id="dark squares"),
        pytest.param(lambda u, v: (u % 0.3 < 0.03) | (v % 0.3 < 0.03), id="joints"),
    ],
)
def test_a_patterned_wall_has_no_target(pattern, rng):
    cloud = view([], rng)
    shades = 0.3 * pattern(cloud.points[:, 1], cloud.points[:, 2])
    assert cloudreg.find_targets(replace(cloud, intensity=cloud.intensity + shades)) == []


def test_a_reflection_in_a_mirror_is_no_target(rng):
    pose, centre = np.eye(4), np.array([1.2, 0.9, 1.4])
    pose[:3, 3] = EYE
    solids = [*room(4.4, 5), *site.sphere_target(*centre, 0.23), Box((-1, 2, 0.5), (1, 0.6, 1))]
    points = scanner.scan(solids, pose, rng, 0.3)
    on_mirror = (points[:, 0] > 2.19) & (abs(points[:, 1] - 0.3) < 0.8) & (abs(points[:, 2]) < 0.6)
    rays = points[on_mirror] / np.linalg.norm(points[on_mirror], axis=1, keepdims=True)
    behind = EYE + np.array([4.4, 0, 0])  # the scanner's own image, which sees the room reversed
    ranges = site.first_hits([x for k, x in enumerate(solids) if k != 1], behind, rays * [-1, 1, 1])
    points[on_mirror] = rays * rng.normal(ranges, 0.002)[:, None]
    ghost = points[np.linalg.norm(points - [3.2, 0.9, -0.1], axis=1) < 0.3]
    assert len(cloudreg.find_targets(ghost)) == 1  # it is a perfect sphere
    assert abs(errors(cloudreg.find_targets(points), [centre - EYE])[1]).max() < 0.001


def test_the_order_of_the_points_and_a_second_reading_change_nothing(rng, monkeypatch):
    solids = [*site.sphere_target(4, -1, 1.5), Checkerboard((4, 1, 1.5), 170, 20)]
    cloud = view(solids, rng)
    before = cloudreg.find_targets(cloud)
    monkeypatch.setattr(search, "_MOST_HELD", 1000)
    monkeypatch.setattr("cloudreg.registration.station.reading.sources.CHUNK", 10_000)
    order, turn = rng.permutation(len(cloud.points)), Rotation.random(rng=rng)
    after = cloudreg.find_targets(
        Cloud(turn.apply(cloud.points[order]) + UTM, intensity=cloud.intensity[order])
    )
    centres = turn.apply([one.centre for one in before]) + UTM
    assert len(before) == 2 and abs(errors(after, centres)[1]).max() < 2e-4


def test_another_diameter_is_given_and_a_files_unit_is_heeded(rng, tmp_path):
    solids = site.sphere_target(4, -1, 1.5, 0.38) + site.sphere_target(3, 1, 1.5, 0.06)
    points = view(solids + site.sphere_target(4, 0.3, 1.5), rng).points
    found = cloudreg.find_targets(points, diameter=[0.06, 0.38])
    assert abs(errors(found, [[4, -1, 1.5], [3, 1, 1.5]])[1]).max() < 0.001

    foot = 1200 / 3937
    las = laspy.read(write_las(tmp_path / "feet.las", points / foot))
    las.header.add_crs(pyproj.CRS(2263))
    las.write(tmp_path / "feet.las")
    [one] = cloudreg.find_targets(tmp_path / "feet.las")
    assert_allclose(
        np.r_[one.centre, one.diameter] * foot, [4, 0.3, 1.5, 0.145], rtol=0, atol=0.001
    )


@pytest.mark.parametrize("diameter", [0, -1, "large", np.nan, [0.1] * 17])
def test_a_wrong_diameter_is_refused(diameter):
    with pytest.raises(CloudregError, match="positive length"):
        cloudreg.find_targets(np.eye(3), diameter=diameter)


def test_near_spheres_tell_the_size_of_a_far_one():
    def sphere(radius, sigma):
        covariance = sigma**2 * np.array(
            [[2, 0, 0, 1.2], [0, 1, 0, 0], [0, 0, 1, 0], [1.2, 0, 0, 1]]
        )
        return Sphere(np.array([1.2 * (radius - 0.0725), 0, 0]), radius, covariance, 50, 1.0)

    far, near = sphere(0.071, 0.0009), sphere(0.0725, 0.0001)
    [[alone]] = with_diameters([Findings(spheres=[far])])
    [[helped], _] = with_diameters([Findings(spheres=[far]), Findings(spheres=[near, near])])
    assert (alone.diameter, helped.diameter) == (0.14, 0.145)
    assert abs(helped.centre).max() < 1e-12 < abs(alone.centre[0]) < 3 * alone.sigmas[0]


@pytest.mark.parametrize(
    "name",
    [
        "scans/room/room_scan2.ply",
        "scans/bunny/bun000.ply",
        "scans/apartment/cloud_0.ply",
        "fragments/home/f22.laz",
    ],
)
def test_real_scans_without_targets_have_none(name):
    assert cloudreg.find_targets(reference(f"data/{name}")) == []


@pytest.mark.parametrize(
    ("name", "diameter", "most"), [("small", None, 3e-4), ("large", 0.3, 0.01)]
)
def test_real_spheres_among_clutter_are_where_their_publishers_found_them(name, diameter, most):
    truth = json.loads(reference("data/targets/truth.json").read_text())[f"{name}_sphere"]
    [one] = cloudreg.find_targets(reference(f"data/targets/{name}_sphere.xyz"), diameter=diameter)
    assert np.linalg.norm(one.centre - truth["centre"]) < most


def test_real_boards_are_found_where_their_sectors_alternate_however_the_cubes_lie(rng):
    cloud = cloudreg.read(reference("data/targets/boards.e57"))
    first = [one.centre for one in cloudreg.find_targets(cloud)]
    waves = []
    for centre in first:  # a ring of intensities round the right place has one strong harmonic
        ring = np.abs(np.linalg.norm(cloud.points - centre, axis=1) - 0.02) < 0.005
        offsets, shades = cloud.points[ring] - centre, cloud.intensity[ring]
        u, v, _ = np.linalg.svd(offsets, full_matrices=False)[2] @ offsets.T
        powers = np.abs(
            np.exp(1j * np.outer(range(6), np.arctan2(v, u))) @ (shades - shades.mean())
        )
        waves.append(powers.argmax())
        assert np.sort(powers)[-2] < 0.25 * powers.max()
    assert sorted(waves) == [2, 4]
    for turn in Rotation.random(3, rng=rng):
        found = cloudreg.find_targets(Cloud(turn.apply(cloud.points), intensity=cloud.intensity))
        assert abs(errors(found, turn.apply(first))[1]).max() < 5e-4


def test_points_that_a_file_repeats_count_once(rng):
    points = view(site.sphere_target(4, -1, 1.5), rng, step=0.2).points
    [once], [twice] = (cloudreg.find_targets(np.tile(points, (n, 1))) for n in (1, 2))
    assert twice.points == once.points
    assert_allclose(twice.sigmas, once.sigmas, rtol=0.05)


@pytest.mark.parametrize("count", [0, 1, 400])
def test_places_are_thinned_as_by_taking_them_one_by_one(count, rng):
    places, kept = rng.random((count, 3)), []
    for row, place in enumerate(places):
        if (np.linalg.norm(places[kept] - place, axis=1) > 0.2).all():
            kept.append(row)
    assert apart(places, 0.2, 50).tolist() == kept[:50]
