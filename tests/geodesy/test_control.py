"""Two lists: Baarda's figures against simulation, partial control, slips, and Helmert's forms."""

import json

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import cloudreg
from cloudreg import CloudregError, Similarity
from cloudreg.geodesy import Helmert, fit_control
from cloudreg.geodesy.quality import CRITICAL, NON_CENTRALITY
from tests.support import UTM, lapack_fit, reference

SOURCE = np.random.default_rng(5).uniform(-40, 40, (8, 3)) * [1, 1, 0.2]
TRUTH = Similarity(1.2, Rotation.from_rotvec([0.02, -0.03, 2]).as_matrix(), UTM)
TARGET = TRUTH.apply(SOURCE)


def test_a_detectable_bias_is_found_four_times_in_five_and_noise_once_in_a_thousand(rng):
    assert pytest.approx((10.828, 17.075), abs=1e-3) == (CRITICAL**2, NON_CENTRALITY)
    fit = fit_control(SOURCE, first := rng.normal(TARGET, 0.002), target_sigma=0.002)
    quality = fit.quality
    assert quality.redundancy.sum() == pytest.approx(17)
    assert_allclose(
        quality.w,
        (first - lapack_fit(SOURCE, first).apply(SOURCE)) / 0.002 / quality.redundancy**0.5,
        rtol=0,
        atol=1e-5,
    )
    for biased, low, high in ((0, 0.0007, 0.0013), (1, 0.78, 0.82)):
        targets = rng.normal(TARGET, 0.002, (10_000, 8, 3))
        targets[:, 3, 2] += biased * quality.detectable[3, 2]
        adjusted = lapack_fit(np.broadcast_to(SOURCE, targets.shape), targets).apply(SOURCE)
        fires = np.abs(targets - adjusted) / 0.002 / quality.redundancy**0.5 > CRITICAL
        assert low < (fires[:, 3, 2] if biased else fires).mean() < high
    assert np.linalg.norm(adjusted.mean(0)[3] - TARGET[3]) == pytest.approx(
        quality.effect[3, 2], rel=0.02
    )


def test_a_suspect_is_named_and_kept_unless_rejected_and_a_check_point_is_not_used(rng):
    target = rng.normal(TARGET, 0.002)
    target[2] += [0.04, 0, 0.03]
    kept = fit_control(SOURCE, target, target_sigma=0.002)
    assert kept.suspects[0] == "3" and len(kept.ids) == 8 and "global test fails" in kept.doubts[0]
    assert_allclose(kept.quality.errors[2], [0.04, 0, 0.03], rtol=0, atol=0.008)
    options = ({"reject": True}, {"check": ["3"]})
    rejected, checked = (fit_control(SOURCE, target, target_sigma=0.002, **o) for o in options)
    assert list(rejected.rejected) == ["3"] and not rejected.doubts
    expected = lapack_fit(np.delete(SOURCE, 2, 0), np.delete(target, 2, 0))
    assert_allclose(checked.checks["3"], target[2] - expected.apply(SOURCE[2]), rtol=0, atol=1e-8)
    assert fit_control(SOURCE, target).suspects[0] == "3"


def test_the_covariance_is_that_of_refine(rng):
    sets, errors = (SOURCE, rng.normal(TARGET, 0.002), np.ones(8)), {"target_sigma": 0.002}
    found, expected = fit_control(*sets[:2], **errors), cloudreg.refine(*sets, **errors)
    assert_allclose(found.covariance, expected.covariance, rtol=0, atol=1e-18)
    assert found.sigma0 == pytest.approx(expected.sigma0, rel=1e-6)


def test_control_in_plan_only_and_in_height_only():
    target = TARGET.copy()
    target[:4, 2], target[4:, :2] = np.nan, np.nan
    fit = fit_control(SOURCE, target)
    assert fit.overall.redundancy == 5 and not fit.doubts
    assert_allclose(fit.transform.apply(SOURCE), TARGET, atol=1e-7, rtol=0)
    least = fit_control(SOURCE[[0, 1, 4]], np.r_[TARGET[:2], target[4:5]])
    assert "two answers" in (least.notes + least.doubts)[0] and least.quality.unchecked.all()
    with pytest.raises(CloudregError, match="does not fix"):
        fit_control(SOURCE[:4], target[:4])


@pytest.mark.parametrize(
    ("source", "target", "text"),
    [
        (SOURCE, TARGET[[0, 5, 2, 3, 4, 1, 6, 7]], "ids 2 and 6 look exchanged"),
        (SOURCE, TARGET[:, [1, 0, 2]], "opposite handedness"),
        (SOURCE * [1, 1, 0], SOURCE[:, [1, 0, 2]] * [1, 1, 0], "opposite handedness"),
        (SOURCE / 0.3048, SOURCE, "source looks to be in feet"),
        (SOURCE, TARGET / [1, 1, 0.3048], "heights are in another unit"),
    ],
)
def test_the_usual_slips_are_named(source, target, text, rng):
    fit = fit_control(source, rng.normal(target, 0.002))
    assert text in " ".join(fit.doubts + fit.notes)


@pytest.mark.parametrize("convention", ["position_vector", "coordinate_frame"])
@pytest.mark.parametrize("pivot", [None, UTM])
@pytest.mark.parametrize("vector", [[1e-5, -2e-5, 3e-5], [0.5, -1, 2], [0, np.pi / 2, 0]])
def test_proj_moves_points_as_our_parameters_say(convention, pivot, vector):
    t, points = (
        Similarity(1.00002, Rotation.from_rotvec(vector).as_matrix(), np.ones(3)),
        SOURCE + UTM,
    )
    for exact in (True, False):
        form = Helmert.from_transform(t, convention=convention, exact=exact, pivot=pivot, near=UTM)
        theirs = np.transpose(pyproj.Transformer.from_pipeline(form.proj).transform(*points.T))
        assert_allclose(Helmert.from_proj(form.proj).apply(points), theirs, atol=1e-6, rtol=0)
        if exact or max(vector) < 1e-3:
            assert_allclose(theirs, t.apply(points), atol=1e-6, rtol=0)


def test_an_arcsecond_turns_each_way_and_an_unclear_string_is_refused():
    for convention, y in (("position_vector", 30.922), ("coordinate_frame", -30.922)):
        form = Helmert.from_proj(f"+proj=helmert +rz=1 +convention={convention}")
        assert form.apply([6378137, 0, 0])[1] == pytest.approx(y, abs=1e-3)
    assert Helmert.from_proj("+towgs84=1,2,3,0,0,1,0").apply([6378137, 0, 0])[1] == pytest.approx(
        32.922, abs=1e-3
    )
    for text in ("+proj=helmert +rz=1", "+proj=helmert +dx=1", "+proj=utm", "+proj=helmert +x=a"):
        with pytest.raises(CloudregError):
            Helmert.from_proj(text)


def test_published_parameter_sets():
    folder = reference("data/control/apply_vectors")
    cases = json.loads((folder / "expected.json").read_text())["cases"]
    lists = (
        np.loadtxt(folder / f, delimiter=",", skiprows=1, usecols=(1, 2, 3))
        for f in ("source.csv", "target.csv")
    )
    for case, source, target in zip(cases.values(), *lists, strict=True):
        form = {key: case[key] for key in ("convention", "exact", "pivot")}
        found = Helmert(
            translation=case["t"], rotation=case["rot_arcsec"], scale=case["scale_ppm"], **form
        )
        assert_allclose(found.apply(source), target, atol=case["tolerance_m"], rtol=0)
