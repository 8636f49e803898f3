"""What a large survey needs: a choice of pairs, stations on disk, and a cluster."""

import gc
import os
import re
import signal
import sys
from itertools import combinations, pairwise
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cloudreg
from cloudreg import CloudregError, workflows
from cloudreg.batch import traces
from cloudreg.io.formats.las import new as las
from cloudreg.io.saved.archive import Flat
from cloudreg.registration import shelf
from cloudreg.registration.bulk import unpacked
from cloudreg.registration.survey import choosing, network
from cloudreg.registration.targets import checkerboards, spheres
from cloudreg.simulation.sites import scanner, site
from tests.support import cluster, scans_of


@pytest.mark.parametrize("count", [2, 49, 50, 2000])
def test_pairs_are_all_of_a_small_survey_and_a_fixed_number_for_each_station_of_a_large_one(
    count, rng
):
    likenesses, places = rng.random((count, 5)), rng.permutation(count)
    likenesses[0] = likenesses[-1] + 1e-6
    stations = [SimpleNamespace(is_blank=False, likeness=own) for own in likenesses]
    pairs = choosing.Choice(stations, places).pairs(np.arange(count), np.ones(count, bool))
    assert len(set(pairs)) == len(pairs) == min(count * (count - 1) // 2, 24 * count)
    order = np.argsort(places).tolist()
    assert {(max(p), min(p)) for p in [*pairwise(order), (0, count - 1)]} <= set(pairs)


def test_known_places_choose_the_neighbours_whatever_the_names(rng):
    places = rng.uniform(0, 100, (300, 3))
    stations = [SimpleNamespace(is_blank=False)] * len(places)
    pairs = set(
        choosing.Choice(stations, range(300)).nearby(np.arange(300), dict(enumerate(places)))
    )
    close = {
        (b, a) for a, b in combinations(range(300), 2) if np.linalg.norm(places[a] - places[b]) < 15
    }
    assert len(close) > 300 and close <= pairs


@pytest.mark.parametrize(
    ("stride", "most", "is_doubted"), [(1, 3, False), (3, 200, False), (3, 3, True)]
)
def test_few_pairs_are_trusted_only_where_the_names_follow_the_walk(
    stride, most, is_doubted, street, monkeypatch, tmp_path
):
    monkeypatch.setattr(network, "MOST_UNORDERED", most)
    monkeypatch.setattr(choosing, "PAIRS_EACH", 2)
    monkeypatch.setattr(choosing, "WALKED", 1)
    for number in range(len(street)):
        las.write_points(tmp_path / f"s{number}.las", street[number * stride % len(street)], 1e-4)
    totals = {}
    options = {
        "poses_only": True,
        "progress": lambda stage, _, total: totals.update({stage: total}),
    }
    survey = workflows.register(tmp_path, output=tmp_path / "out", no_targets=True, **options)
    assert ("do not follow the walk" in str(survey.doubts)) == is_doubted
    compared = totals["comparing pairs"] + totals.get("comparing more pairs", 0)
    assert is_doubted or (compared == 8 * 7 // 2) == (stride != 1)


@pytest.fixture(scope="module")
def street():
    """Eight stations in a row, of which only near ones share any surface."""
    solids, places = site.district(np.random.default_rng(5), 8, 1)
    reach = 2 * np.linalg.norm(np.diff(places, axis=0), axis=1).max()
    return [x[np.linalg.norm(x, axis=1) < reach] for x in scans_of(solids, places, step=0.5)[0]]


def test_more_pairs_are_sought_only_for_the_groups_that_are_lost(rng):
    stations = [SimpleNamespace(is_blank=False, likeness=own) for own in rng.random((100, 5))]
    choice, homes = choosing.Choice(stations, range(100)), np.arange(100)
    tried = set(choice.pairs(homes, homes >= 0))
    more = choice.pairs(homes, homes == 7, tried)
    assert set(more) == {(max(7, k), min(7, k)) for k in range(100) if k != 7} - tried
    assert len(choice.pairs(homes, homes >= 0, tried)) == 2400


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """Three stations with targets as files, their survey in one process, and its kernels."""
    rng, folder, calls = np.random.default_rng(0), tmp_path_factory.mktemp("yard"), {}
    yard = [*site.yard(rng), site.Checkerboard((3.0, 2.0, 1.3), 200, 20)]
    yard += [x for centre in [(0.5, -2, 1), (0, 2, 0.7)] for x in site.sphere_target(*centre, 0.2)]
    for number, place in enumerate([(-2, -0.4), (2, 0.5), (0.5, -4)]):
        cloud = scanner.scan_with_intensity(yard, scanner.set_up(*place, rng), rng, 0.3)
        las.write_points(folder / f"s{number}.laz", cloud.points, 1e-4, cloud.intensity)
    call = traces.call

    def recorded(kernel, arguments):
        calls[kernel] = arguments
        return call(kernel, arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(traces, "call", recorded)
        return folder, workflows.register(folder, output=folder / "one", poses_only=True), calls


def assert_same(found, expected):
    assert found.trusted and len(found.targets.ids) == len(expected.targets.ids) > 0
    for ours, theirs in zip(found.stations, expected.stations, strict=True):
        assert_allclose(ours.transform.matrix, theirs.transform.matrix, rtol=0, atol=1e-6)
    gaps = [
        next(x for x in one.tables if "links" in x.name).read_text() for one in (found, expected)
    ]
    assert gaps[0] == gaps[1]


def test_every_kernel_of_a_survey_lowers_for_cuda_with_no_call_to_the_host(survey):
    names = "align clear_ranges equations find_corners fit_spheres measure votes"
    assert {"centroids", "shapes_in_two_grids", *names.split(), *traces.CPU_OPTIONS} < {
        x.__name__ for x in survey[2]
    }
    for kernel, arguments in survey[2].items():
        with jax.enable_x64(True):
            program = kernel.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
        assert not re.search(r"custom_call|callback|stablehlo\.(send|outfeed)", program), kernel
        assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", program))


def test_spare_cores_compile_just_the_target_fits_that_a_survey_calls(survey):
    before = set(traces._ready)
    for call in checkerboards.FIRST_CALLS + spheres.FIRST_CALLS:
        call()
    assert set(traces._ready) == before


def test_stations_on_disk_give_the_same_survey_and_leave_nothing(survey, tmp_path, monkeypatch):
    monkeypatch.setattr(shelf, "MOST_BYTES", 12 << 20)
    loads, unpacked = [], shelf.unpacked
    monkeypatch.setattr(shelf, "unpacked", lambda *given: loads.append(1) or unpacked(*given))
    for _ in range(2):  # the second time from the store
        assert_same(
            workflows.register(survey[0], output=tmp_path / "o", poses_only=True), survey[1]
        )
    assert len(loads) > 6 and [path.name for path in tmp_path.iterdir()] == ["o"]


def test_the_shelf_holds_no_more_than_its_bound_and_names_a_folder_that_fails(
    tmp_path, monkeypatch, rng
):
    monkeypatch.setattr(shelf, "MOST_BYTES", 30_000)
    arrays, own = rng.random((9, 1000)), shelf.Shelf(tmp_path)
    places = [own.put(array) for array in arrays]
    assert_array_equal([place.fetch() for place in places], arrays)
    assert len(own._in_memory) == 3
    with pytest.raises(CloudregError, match="absent: the stations that do not fit in memory"):
        list(map(shelf.Shelf(tmp_path / "absent").put, arrays))


def test_a_station_that_is_read_back_frees_its_bytes_at_once(rng):
    whole = Flat.of([rng.random(999), (1, "a")]).as_bytes()
    gc.disable()
    try:
        before = sys.getrefcount(whole)
        unpacked(whole, {})
        assert sys.getrefcount(whole) == before
    finally:
        gc.enable()


@pytest.mark.filterwarnings("ignore")
def test_two_workers_give_the_same_survey_though_one_is_killed(survey, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with cluster() as client:
        monkeypatch.chdir(survey[0])  # where the workers are not
        victims, files = [], ["s0.laz", "s1.laz", "s2.laz"]

        def kill(stage, done, _):
            if stage == "comparing pairs" and done and not victims:
                victims.append(max(held := client.has_what(), key=lambda x: len(held[x])))
                os.kill(client.run(os.getpid)[victims[0]], signal.SIGKILL)

        options = {"poses_only": True, "scheduler": client.scheduler.address, "progress": kill}
        assert_same(workflows.register(files, output=tmp_path / "two", **options), survey[1])
        assert victims

        points = cloudreg.read(files[1]).points[::4]
        scaled = cloudreg.register([files[0], 2 * points], model="similarity", client=client)
        assert scaled.stations[1].transform.scale == pytest.approx(0.5, rel=1e-3)
        with pytest.raises(CloudregError, match="station 1: has 3 distinct"):
            cloudreg.register([files[0], np.eye(3)], client=client)


def test_what_is_no_cluster_is_refused(cli, survey):
    with pytest.raises(CloudregError, match=r"must be a dask\.distributed\.Client; got str"):
        cloudreg.register([np.eye(3)] * 2, client="tcp://127.0.0.1:1")
    run = cli("register", survey[0], "-o", "out", "--scheduler", "nonsense://127.0.0.1")
    assert run.status == 2 and "no Dask scheduler answers" in run.err and not Path("out").exists()
