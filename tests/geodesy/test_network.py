"""Networks against planted answers, a dense adjustment, simulation and published stations."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import cloudreg
from cloudreg import CloudregError, geodesy
from cloudreg.geodesy import Field
from cloudreg.io.text.point_list import read_point_list
from cloudreg.simulation.sites.targets import grid, observed, ring
from cloudreg.timing.tasks import covariance_error
from tests.support import UTM, planted, reference

SIGMA = 0.001


def in_a_ring(seed=0, count=12):
    rng = np.random.default_rng(seed)
    layout = ring(count, rng)
    return observed(*layout, SIGMA, rng)[0], {f"T{t}": p for t, p in enumerate(layout[1] + UTM)}


def test_every_figure_is_that_of_a_dense_adjustment(rng):
    seen, truth = in_a_ring(count=20)
    sigmas = {"T0": [0, 0, 0], "T25": [0.002] * 3, "T50": [0.002, 0.002, 0], "T60": [0.003] * 3}
    control = {k: [*rng.normal(truth[k], s), *s] for k, s in sigmas.items()}
    control["T60"][:2] = np.nan, np.nan
    network = cloudreg.adjust(seen, control, sigma=SIGMA, keep_all=True)
    rows = {name: row for row, name in enumerate(network.ids)}
    which = np.array([[rows[name] for name in own] for own in seen.values()])
    measured = np.array([list(own.values()) for own in seen.values()])
    turns, places = (
        np.array([getattr(s.transform, k) for s in network.stations])
        for k in ("rotation", "translation")
    )
    given = np.array(list(control.values()))
    known, weights = np.isfinite(given[:, :3]), 1 / np.maximum(given[:, 3:], 1e-7)

    def misfit(p):
        poses, points = p[:120].reshape(20, 6), network.points - UTM + p[120:].reshape(-1, 3)
        turned = Rotation.from_rotvec(poses[:, 3:]).as_matrix() @ turns
        expected = (points[which] - (places - UTM + poses[:, :3])[:, None]) @ turned
        off = (given[:, :3] - UTM - points[[rows[k] for k in control]]) * weights
        return np.r_[(measured - expected).ravel() / SIGMA, off[known]]

    run = least_squares(misfit, np.zeros(360), jac="3-point", max_nfev=1)
    q, r = np.linalg.qr(run.jac)
    assert np.abs(np.linalg.solve(r, q.T @ run.fun)).max() < 1e-7
    inverse, left = np.linalg.inv(r) @ np.linalg.inv(r).T, 1 - (q * q).sum(1)
    assert network.overall.redundancy == len(left) - 360
    assert_allclose(network.as_field().covariance, inverse[120:, 120:], rtol=0, atol=1e-11)
    assert_allclose(network.sigmas.ravel() ** 2, np.diag(inverse)[120:], rtol=0, atol=1e-11)
    assert_allclose(
        network.stations[7].covariance[3:6, 3:6], inverse[45:48, 45:48], rtol=0, atol=1e-14
    )
    assert_allclose(network.quality.redundancy[:240].ravel(), left[:720], rtol=0, atol=1e-6)
    assert_allclose(network.quality.w[:240].ravel(), (run.fun / left**0.5)[:720], rtol=0, atol=1e-4)
    at = network.observations.index(("control", "T25"))
    assert_allclose(network.quality.w[at], (run.fun / left**0.5)[723:726], rtol=0, atol=1e-4)
    assert (network.points[rows["T0"]] == truth["T0"]).all()


def test_a_blunder_is_named_in_every_seed_and_sigma0_is_one():
    sigma0 = []
    for seed in range(40):
        seen, rng = in_a_ring(seed)[0], np.random.default_rng(1000 + seed)
        station = str(rng.choice(list(seen)))
        name, direction = str(rng.choice(list(seen[station]))), rng.normal(size=3)
        seen[station][name] += 0.05 * direction / np.linalg.norm(direction)
        network = cloudreg.adjust(seen, sigma=SIGMA)
        assert network.rejected[0][:2] == (station, name)
        assert network.rejected[0].size == pytest.approx(0.05, abs=0.008)
        sigma0.append(network.sigma0)
    assert abs(np.mean(sigma0) - 1) < 0.02


def test_exchanged_targets_and_wrong_fixed_control_are_found_with_no_stated_precision():
    seen, truth = in_a_ring()
    seen["S3"]["T12"], seen["S3"]["T17"] = seen["S3"]["T17"], seen["S3"]["T12"]
    control = {k: truth[k] + 0.1 * (k == "T20") for k in ("T0", "T10", "T20", "T30", "T40")}
    network = cloudreg.adjust(seen, control)
    assert {r[:2] for r in network.rejected} == {("S3", "T12"), ("S3", "T17"), ("control", "T20")}
    assert_allclose(network.points, [truth[k] for k in network.ids], atol=0.015, rtol=0)
    assert not network.doubts and cloudreg.adjust(seen, control, keep_all=True).doubts


def test_a_precision_stated_too_well_fails_the_test_and_removes_nothing():
    network = cloudreg.adjust(in_a_ring()[0], sigma=SIGMA / 10)
    assert network.overall.failed and not network.rejected and "global test" in network.doubts[0]


def test_nothing_but_the_covariance_depends_on_the_base():
    seen = in_a_ring()[0]
    one, other = (cloudreg.adjust(seen, sigma=SIGMA, reference=name) for name in ("S0", "S5"))
    for name in ("residuals", "w", "point_test", "redundancy", "detectable", "effect"):
        assert_allclose(getattr(one.quality, name), getattr(other.quality, name), atol=1e-8, rtol=0)
    fields = [network.as_field() for network in (one, other)]
    fields.append(geodesy.s_transform(fields[0], ["T0", "T15", "T30"], model="rigid"))
    criteria = [geodesy.criterion_matrix(fields[0].coordinates, 0.01, 0.5)] * 3
    s = geodesy.s_matrix(fields[0].coordinates, [1, 9, 40], kind="approximate", model="rigid")
    criteria[2] = s @ criteria[2] @ s.T
    values = [geodesy.criterion_eigenvalues(*both, model="rigid") for both in zip(fields, criteria)]
    assert_allclose(values[1:], [values[0]] * 2, atol=1e-8, rtol=0)
    assert len(values[0]) == 3 * 48 - 6 and fields[2].sigmas[fields[2].rows(["T0"])].max() < 1e-9


def test_models_in_two_steps_and_strip_by_strip_equal_the_simultaneous_adjustment(rng):
    layout = grid(3, 4, rng)
    seen, frames = observed(*layout, SIGMA, rng)[0], planted(rng, 12)
    for own, *frame in zip(seen.values(), *vars(frames).values()):
        own.update({k: cloudreg.Similarity(*frame).apply(p) for k, p in own.items()})
    names = ["T0", "T7", "T20", "T40", "T47"]
    given = rng.normal(layout[1][[int(k[1:]) for k in names]] + UTM, 0.003)
    given[2, :2] = np.nan
    options = {"model": "similarity", "sigma": 0.0013, "keep_all": True}
    whole = cloudreg.adjust(seen, dict(zip(names, given)), control_sigma=0.003, **options)
    control, block = Field(names, given, 0.003**2 * np.eye(15)), cloudreg.adjust(seen, **options)
    strips = [cloudreg.adjust(dict(list(seen.items())[k : k + 4]), **options) for k in (0, 4, 8)]
    connection = geodesy.connect(block.as_field(), control)
    steps = geodesy.adjust_strips([strip.as_field() for strip in strips], control)
    for field in (connection.field.only(whole.ids), steps[-1].field.only(whole.ids)):
        assert np.abs((field.coordinates - whole.points) / whole.sigmas).max() < 0.01
        assert_allclose(field.sigmas, whole.sigmas, rtol=0.01)
    assert block.overall.squares + connection.test.squares == pytest.approx(
        whole.overall.squares, rel=1e-3
    )
    ours = connection.quality.w[[connection.ids.index(k) for k in names]]
    assert_allclose(
        ours,
        whole.quality.w[[whole.observations.index(("control", k)) for k in names]],
        rtol=0,
        atol=0.01,
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda seen: {"lone": dict(list(seen["S0"].items())[:2])}, "shares 2 targets"),
        (
            lambda seen: {k: {f"x{t}": p for t, p in seen["S0"].items()} for k in "ab"},
            "separate piece of 2",
        ),
        (
            lambda seen: {"line": {t: [i, 2 * i, 0] for i, t in enumerate(["T0", "T1", "T2"])}},
            "on one line",
        ),
        (lambda seen: {"S4": {t: p / 0.3048 for t, p in seen["S4"].items()}}, "feet|units"),
    ],
)
def test_what_cannot_be_trusted_is_named(change, message):
    seen = in_a_ring()[0]
    network = cloudreg.adjust(seen | change(seen), sigma=SIGMA)
    assert re.search(message, " ".join(network.doubts))
    assert sum(station.placed for station in network.stations) == 12


def test_loose_control_leaves_a_free_network_and_nothing_in_common_is_an_error():
    seen, truth = in_a_ring()
    network = cloudreg.adjust(seen, {k: truth[k] for k in ("T0", "T9")})
    assert network.reference == "S0" and "does not fix the datum" in network.doubts[0]
    with pytest.raises(CloudregError, match="nothing can be adjusted"):
        cloudreg.adjust({k: seen[k] for k in ("S0", "S6")})


def test_eth_tls_sim1():
    folder = reference("data/control/eth_tls_sim1")
    network = cloudreg.adjust(folder / "source.csv", folder / "target.csv")
    expected = json.loads((folder / "expected.json").read_text())["stations"]
    for station in network.stations:
        assert_allclose(
            station.transform.translation, expected[station.name]["position"], rtol=0, atol=0.005
        )


def test_the_command_writes_three_files_in_which_ids_stay_text(cli):
    seen = in_a_ring()[0]
    seen["S2"]["T9"][0] += 0.05
    seen["S1"] |= {"=1+1": np.ones(3), "<b>$x$": np.zeros(3)}
    for station, own in seen.items():
        Path(f"{station}.csv").write_text(
            "\n".join(["id,x,y,z", *(f"{k},{x},{y},{z}" for k, (x, y, z) in own.items())])
        )
    arguments = ["adjust", *(f"{station}.csv" for station in seen), "--sigma", "0.001", "-o", "out"]
    run = cli(*arguments)
    saved = json.loads(Path("out/poses.json").read_text())
    assert run.status == 0 and saved["rejected"] == [{"station": "S2", "id": "T9"}]
    assert {"station": "S1", "id": "=1+1"} in saved["unchecked"] and 0.8 < saved["sigma0"] < 1.2
    assert (
        "\n'=1+1," in Path("out/points.csv").read_text()
        and "=1+1" in read_point_list(Path("out/points.csv")).ids
    )
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;$x$" in page and "<b>$" not in page and "not checked" in page
    assert cli(*arguments, "--keep-all").status == 3


def test_the_predicted_covariances_are_those_of_trials(rng):
    """The connection is linear in its inputs, so differences of it stand for 20,000 runs."""
    points = rng.uniform(0, 2000, (7, 2))
    root = rng.normal(0, 0.01, (14, 14))
    covariances = root @ root.T, geodesy.criterion_matrix(points[:4], 1, 4)
    trials = np.hstack([rng.multivariate_normal(np.zeros(len(c)), c, 20_000) for c in covariances])
    for pseudo in (False, True):

        def connected(errors, pseudo=pseudo):
            block = Field("abcdefg", points + errors[:14].reshape(7, 2), covariances[0])
            control = Field("abcd", points[:4] + errors[14:].reshape(4, 2), covariances[1])
            return geodesy.connect(block, control, pseudo=pseudo).field

        gains = [
            (connected(step).coordinates - points).ravel() / 0.01 for step in 0.01 * np.eye(22)
        ]
        field = connected(trials[0])
        assert_allclose((field.coordinates - points).ravel(), trials[0] @ gains, rtol=0, atol=1e-5)
        assert covariance_error(np.cov((trials @ gains).T), field.covariance) < 0.05
    assert (field.coordinates[:4] == points[:4] + trials[0, 14:].reshape(4, 2)).all()


def test_the_interior_control_shows_a_bulge_that_the_perimeter_does_not(rng):
    points = np.r_[
        [[0, 0, 0], [100, 0, 0], [0, 100, 0], [100, 100, 2]], rng.uniform(30, 70, (3, 3))
    ]
    control = Field("abcdefg", points, 1e-6 * np.eye(21))
    for bulge in (0, 0.02):
        block = Field(
            "abcdefg",
            rng.normal(points, 0.001) + bulge * (np.arange(7) > 3)[:, None],
            1e-6 * np.eye(21),
        )
        test = geodesy.deformation_test(block, control, "efg")
        assert (test.failed, test.redundancy) == (bulge > 0, 9)


def test_the_plane_s_transformation_is_molenaars_and_gives_circles(rng):
    points, changes = rng.uniform(0, 3000, (2, 6, 2))
    s, z, dz = geodesy.s_matrix(points, [0, 1]), points @ [1, 1j], changes @ [1, 1j]
    expected = dz - dz[0] * (z - z[1]) / (z[0] - z[1]) - dz[1] * (z - z[0]) / (z[1] - z[0])
    assert_allclose((s @ changes.ravel()).reshape(6, 2) @ [1, 1j], expected, rtol=0, atol=1e-8)
    criterion = geodesy.criterion_matrix(points, 1, 2)
    assert np.linalg.eigvalsh(criterion).min() > -1e-15
    assert criterion[0, 0] - criterion[0, 2] == pytest.approx(
        1e-4 * (1 + 2 * abs(z[0] - z[1]) / 1000)
    )
    ellipse = (s @ criterion @ s.T)[8:10, 8:10]
    assert_allclose(ellipse, ellipse[0, 0] * np.eye(2), rtol=0, atol=1e-14)
    with pytest.raises(CloudregError, match="does not fix"):
        geodesy.s_matrix(np.eye(3) * [1, 0, 1], [0, 1, 2], kind="approximate")


def test_niemeiers_levelling_in_two_datums():
    folder = reference("data/control/niemeier_s_transform_1d")
    start, end, rise, length = np.loadtxt(folder / "source.csv", delimiter=",", skiprows=1).T
    approximate = read_point_list(folder / "target.csv").points[:, 2]
    rows = (np.eye(6)[end.astype(int) - 1] - np.eye(6)[start.astype(int) - 1]) / length[
        :, None
    ] ** 0.5
    values = rise / length**0.5 - rows @ approximate
    inverse = np.linalg.pinv(rows)
    variance = np.sum((rows @ inverse @ values - values) ** 2) / 4
    free = Field("123456", approximate + inverse @ values, variance * inverse @ inverse.T)
    expected = json.loads((folder / "expected.json").read_text())
    for key, base, kind in (("datum_fix_6", "6", None), ("datum_free_1_3_5", "135", "inner")):
        found = geodesy.s_transform(free, base, kind=kind, approximate=approximate).only(
            expected[key]["ids"]
        )
        assert_allclose(found.coordinates[:, 0], expected[key]["H"], rtol=0, atol=6e-5)
        assert_allclose(1000 * found.sigmas[:, 0], expected[key]["sd_mm"], rtol=0, atol=6e-3)
