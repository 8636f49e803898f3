"""What a large survey needs: a choice of pairs, stations on disk, and a cluster."""

import gc
import os
import re
import signal
import sys
from dataclasses import replace
from itertools import combinations, pairwise
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from cloudreg.registration.survey.linking.groups import Candidate, Group
from numpy.testing import assert_allclose, assert_array_equal

import cloudreg
from cloudreg import CloudregError, workflows
from cloudreg.batch import traces
from cloudreg.io.formats.las import new as las
from cloudreg.io.saved.archive import Flat
from cloudreg.io.saved.edits import Edits
from cloudreg.registration import shelf
from cloudreg.registration.bulk import unpacked
from cloudreg.registration.pair.evidence import Balance
from cloudreg.registration.station.reading.scan import open_scan
from cloudreg.registration.station.station import prepare
from cloudreg.registration.survey import choosing, network
from cloudreg.registration.survey.linking import walk
from cloudreg.registration.work import Work
from cloudreg.simulation.sites import scanner, site
from cloudreg_kernels.core.models import MODELS
from tests.registration.test_verdict import GOOD
from tests.support import cluster, room, scans_of


def alone(count):
    return [Group({node: np.eye(4)}) for node in range(count)]


@pytest.mark.parametrize("count", [2, 49, 50, 2000])
def test_pairs_are_all_of_a_small_survey_and_a_fixed_number_for_each_station_of_a_large_one(
    count, rng
):
    likenesses, places = rng.random((count, 5)), rng.permutation(count)
    likenesses[0] = likenesses[-1] + 1e-6
    stations = [SimpleNamespace(is_blank=False, likeness=own) for own in likenesses]
    pairs = choosing.Choice(stations, places).pairs(alone(count))
    assert len(set(pairs)) == len(pairs) == min(count * (count - 1) // 2, 24 * count)
    order = np.argsort(places).tolist()
    assert {(max(p), min(p)) for p in [*pairwise(order), (0, count - 1)]} <= set(pairs)


def test_known_places_choose_the_neighbours_whatever_the_names(rng):
    places = rng.uniform(0, 100, (300, 3))
    stations = [SimpleNamespace(is_blank=False)] * len(places)
    pairs = set(choosing.Choice(stations, range(300)).nearby(alone(300), dict(enumerate(places))))
    close = {
        (b, a) for a, b in combinations(range(300), 2) if np.linalg.norm(places[a] - places[b]) < 15
    }
    assert len(close) > 300 and close <= pairs


@pytest.fixture
def search_of(monkeypatch):
    """Makes the search of stations at given places on a line, with planted fits for the clouds.

    Only neighbours fit, unless further steps are given for a pair, and nothing contradicts.
    """
    room_scan = open_scan("room", scans_of(room(6, 4), [(0, 0)], step=2.0)[0][0])
    station, compared = prepare(room_scan, room_scan.voxel), set()
    further = {}

    def search(source, target, *_):
        ours, theirs = (int(one.scan.label) for one in (source, target))
        compared.add((ours, theirs))
        steps = [ours - theirs] * (abs(ours - theirs) == 1) + further.get((ours, theirs), [])
        return list(map(moved_by, steps))

    monkeypatch.setattr(network, "search", search)
    monkeypatch.setattr(network, "mirror_image", lambda *_: None)
    monkeypatch.setattr(network.expected, "rough_overlap", lambda *_: 0)
    monkeypatch.setattr(choosing, "PAIRS_EACH", 3)
    for module in (choosing, walk):
        monkeypatch.setattr(module, "WALKED", 2)

    def make(places, also=()):
        further.update(also)
        stations = [replace(station, scan=replace(room_scan, label=str(k))) for k in places]
        names = [f"s{number}" for number in range(len(places))]
        own = network.LinkSearch(stations, names, MODELS["rigid"], False, Work(), Edits(), {})
        return own, compared

    return make


def moved_by(steps):
    return replace(GOOD, pose=replace(GOOD.pose, translation=np.array([1000.0 * steps, 0, 0])))


@pytest.mark.parametrize(
    ("stride", "most", "pairs"), [(1, 200, 3 * 20), (7, 200, 190), (7, 10, None)]
)
def test_few_pairs_are_trusted_only_where_the_names_follow_the_walk(
    stride, most, pairs, search_of, monkeypatch
):
    monkeypatch.setattr(network, "MOST_UNORDERED", most)
    search, compared = search_of(np.arange(20) * stride % 20)
    linking = search.connect({})
    assert ("do not follow the walk" in str(linking.doubts)) == (pairs is None)
    assert pairs is None or (len(compared), len(linking.verdicts)) == (pairs, 19)


def test_the_walk_rules_out_only_a_pose_of_distant_stations_that_stood_otherwise(search_of):
    search, _ = search_of(range(20))
    search.connect({})
    poses = {(9, 2, 1): True, (9, 2, 7): False, (9, 7, 1): False}  # two stations, steps between
    assembly = search._joining.assembly
    assert {x: assembly.rules_out(Candidate(x[:2], moved_by(x[2]))) for x in poses} == poses
    shuffled = replace(assembly, order=(np.arange(20) * 7 % 20).tolist(), _ruled_out={})
    assert not shuffled.rules_out(Candidate((9, 2), moved_by(1)))


@pytest.mark.parametrize(("tie", "groups"), [({}, 1), ({(10, 9): [2]}, 2)])
def test_a_station_that_is_tied_in_the_walk_takes_no_distant_link(tie, groups, search_of):
    """The walk ends beside station 9. Where that fits in two places, the link proves nothing."""
    search, compared = search_of(range(20), {(19, 9): [10]} | tie)
    if not tie:
        search._joining.forbidden.add((10, 9))
    linking = search.connect({})
    assert (19, 9) in compared and len(set(linking.before_edits)) == groups
    assert [pair for pair, one in linking.verdicts.items() if one.fault] == list(tie)
    assert [(place.station, place.beside) for place in linking.places] == [(10, 9)] * 2 * len(tie)


@pytest.mark.parametrize(("area", "first"), [(200, (1, 0)), (2000, (9, 0))])
def test_a_distant_link_goes_before_worse_ones_of_the_walk_unless_it_is_slight(
    area, first, search_of
):
    joining = search_of(range(10))[0]._joining
    joining.unsettled.is_sampled = True
    distant = replace(moved_by(9), balance=Balance(9000, 2000, 0, 0), off_main_planes=area)
    joining.add([Candidate((1, 0), moved_by(1)), Candidate((9, 0), distant)])
    joining.grow()
    assert len(joining.tree) == 2 and next(iter(joining.tree)) == first


@pytest.mark.parametrize(("is_sampled", "steps"), [(False, [2]), (True, [])])
def test_the_review_moves_a_station_only_if_all_pairs_were_compared(is_sampled, steps, search_of):
    joining = search_of(range(2))[0]._joining
    joining.unsettled.is_sampled = is_sampled
    poor = replace(moved_by(1), balance=Balance(3000, 1000, 50, 0), off_main_planes=1000)
    joining.add([Candidate((1, 0), poor)])
    joining.grow()
    assert len(joining.tree) == 1
    joining.add(
        [Candidate((1, 0), replace(poor, pose=moved_by(2).pose, balance=Balance(3000, 1000, 0, 0)))]
    )
    joining.finish()
    assert [link.matrix[0, 3] / 1000 for link in joining.tree.values()] == steps


def test_the_walk_excuses_no_rival_between_the_two_groups_themselves(search_of):
    joining = search_of(range(2))[0]._joining
    joining.add(Candidate((1, 0), moved_by(steps)) for steps in (1, 2))
    first, second = joining.rivals.joins(*joining.groups)
    assert joining.rivals.tie(first, is_ruled_out=lambda _: True).rivals == (second,)


def test_more_pairs_are_sought_only_for_the_groups_that_are_lost(rng):
    stations = [SimpleNamespace(is_blank=False, likeness=own) for own in rng.random((100, 5))]
    choice, groups = choosing.Choice(stations, range(100)), alone(100)
    tried = set(choice.pairs(groups))
    more = choice.more_pairs([groups[7]], groups, tried)
    assert set(more) == {(max(7, k), min(7, k)) for k in range(100) if k != 7} - tried
    assert len(choice.more_pairs(groups, groups, tried)) == 2400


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
    assert {"centroids", "cell_shapes", *traces.CPU_OPTIONS} < {x.__name__ for x in survey[2]}
    for kernel, arguments in survey[2].items():
        with jax.enable_x64(True):
            program = kernel.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
        assert not re.search(r"custom_call|callback|stablehlo\.(send|outfeed)", program), kernel
        assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", program))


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
