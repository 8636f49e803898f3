"""Monte-Carlo studies against published answers, NumPy, theory and each other."""

import json
import os
import re
import socket
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cloudreg
from cloudreg import CloudregError, Noise, Status
from cloudreg.simulation.studies import blocks, theory
from cloudreg.simulation.studies.spread import Spread
from cloudreg.timing.tasks import covariance_error
from cloudreg_kernels.montecarlo import noise, tally
from tests.support import CUBE, UTM, cluster, planted, python

POINTS = np.random.default_rng(3).uniform(-20, 20, (8, 3)) * [1, 1, 0.2] + UTM
AT = UTM + np.array([[100.0, 0, 0], [0, 0, 0]])


def study(**options):
    """In one form wherever it can be, so that the kernel compiles once."""
    usual = {"points": POINTS, "sigma": 0.002, "at": AT, "trials": 300_000}
    return cloudreg.simulate(**usual | options)


def assert_same(a, b):
    assert (a.trials, a.failures, a.coverage) == (b.trials, b.failures, b.coverage)
    for one, other in ((a, b), (a.at, b.at)):
        assert_allclose(one.bias, other.bias, rtol=1e-7)
        assert_allclose(one.covariance, other.covariance, rtol=1e-7)
        assert_allclose(one.quantiles(0.9), other.quantiles(0.9), rtol=1e-9)


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_random123s_known_answers(key, counter, expected):
    assert noise.threefry(np.uint32(key)[:, None], *np.uint32(counter)[:, None]) == expected


def test_the_numbers_are_normal_and_independent_beyond_four_billion_trials(x64):
    numbers = jnp.asarray(np.r_[:10_000, 2**32 : 2**32 + 10_000], jnp.uint64)
    pair = jax.jit(noise.normals)(np.zeros(2, "u4"), numbers, np.arange(16, dtype="u4"))
    z = np.hstack(pair).astype(float)
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.001 and abs(z.var() - 1) < 0.006
    both = np.hstack([z[:10_000], z[10_000:], z[:10_000] ** 2])
    assert np.abs(np.corrcoef(both.T) - np.eye(96)).max() < 0.08


def test_the_sums_give_numpys_statistics_for_errors_that_are_not_normal(rng, x64):
    errors = rng.standard_t(5, (3, 20_000)) * [[1], [300], [0.01]] + [[2], [0], [0]]
    counted, gauge = rng.random(20_000) < 0.9, theory.gauge(np.diag([1, 1, 1e-4]))
    sums = tally.Sums(*map(np.asarray, jax.jit(tally.sums_of)(errors, counted, gauge)))
    spread, kept = Spread(np.eye(3), sums, gauge.widths), errors[:, counted]
    assert_allclose(spread.bias, kept.mean(1))
    assert_allclose(spread.covariance, np.cov(kept))
    assert_allclose(spread.bias_error, stats.sem(kept, axis=1))
    centred = kept - kept.mean(1, keepdims=True)
    assert_allclose(spread.covariance_error, stats.sem(centred[:, None] * centred, 2, ddof=0))
    for share in (0.025, 0.3, 0.99):
        gap = np.abs(spread.quantiles(share) - np.quantile(kept, share, axis=1))
        assert (gap < spread.quantiles_error(share) / 2).all()
    assert spread.distance(0.95) == pytest.approx(
        np.quantile(np.linalg.norm(kept, axis=0), 0.95), rel=0.005
    )
    assert spread.coverage == np.mean(stats.chi2.ppf(0.95, 3) >= (kept**2).T @ [1, 1, 1e4])


def test_a_million_trials_meet_theory_and_theory_meets_the_textbook():
    found = study(trials=1_000_000)
    assert covariance_error(found.covariance, found.predicted_covariance) < 0.01
    assert abs(found.coverage - 0.95) < 0.002 and np.abs(found.at.coverage - 0.95).max() < 0.002
    assert np.abs(found.bias / found.bias_error).max() < 4 and not found.failures
    x = POINTS - POINTS.mean(0)
    inertia = (x * x).sum() * np.eye(3) - x.T @ x
    assert_allclose(found.predicted_covariance[3:6, 3:6], 0.002**2 * np.linalg.inv(inertia))
    assert_allclose(found.quantiles(0.975)[0], 1.96 * 0.002 / 8**0.5, rtol=0.005)


def test_few_trials_scatter_about_theory_by_their_stated_errors():
    studies = [study(trials=400, seed=seed) for seed in range(60)]
    scores = [(s.covariance - s.predicted_covariance) / s.covariance_error for s in studies]
    assert (
        0.9 < np.std(scores) < 1.15 and 0.9 < np.std([s.bias / s.bias_error for s in studies]) < 1.1
    )


def test_a_sweep_is_its_single_studies_whatever_the_block_size(monkeypatch):
    single = study(sigma=0.004, trials=50_000)
    monkeypatch.setattr(blocks.Job, "block", lambda _: 7001)
    swept = study(sigma=np.array([0.002, 0.004])[:, None, None], trials=50_000)
    assert_allclose(swept.covariance[1], single.covariance, rtol=1e-8)
    assert_allclose(swept.covariance[1], 4 * swept.covariance[0], rtol=0.05)


def test_an_interrupted_study_goes_on_where_it_stopped(
    tmp_path, on_the_cpu
):  # a GPU takes one block
    def interrupt(done, _):
        if done:
            raise KeyboardInterrupt

    path, seen = tmp_path / "study.json", []
    with pytest.raises(KeyboardInterrupt):
        study(checkpoint=path, progress=interrupt)
    stopped = cloudreg.read_study(path).trials
    assert_same(study(checkpoint=path, progress=lambda done, _: seen.append(done)), study())
    assert 0 < stopped == seen[0] < 300_000
    assert_same(cloudreg.read_study(path), study())
    before = path.read_bytes()
    for other in ({"seed": 1}, {"sigma": 0.0021}, {"points": POINTS + np.eye(8, 3) * 1e-4}):
        with pytest.raises(CloudregError, match="another study"):
            study(checkpoint=path, **other)
    assert path.read_bytes() == before
    path.write_text(before.decode().replace('"trials": 300000', '"trials": 200000'))
    with pytest.raises(CloudregError, match="damaged"):
        cloudreg.read_study(path)


def test_four_devices_give_the_same_study(tmp_path):
    code = f"""
        import jax, cloudreg
        jax.config.update("jax_num_cpu_devices", 4)
        found = cloudreg.simulate({POINTS.tolist()}, 0.002, at={AT.tolist()}, trials=300_000)
        found.save({str(tmp_path / "four.json")!r})
    """
    run = python(re.sub(r"\n +", "\n", code))
    assert run.returncode == 0, run.stderr
    assert_same(cloudreg.read_study(tmp_path / "four.json"), study())


@pytest.mark.filterwarnings("ignore")
def test_two_workers_give_the_same_study_though_one_is_killed(monkeypatch):
    with cluster() as client:
        assert_same(study(client=client), study())
        victims = list(client.run(os.getpid).values())[:1]

        def kill(done, _):
            if done and victims:
                os.kill(victims.pop(), 9)

        assert_same(study(client=client, trials=1_000_000, progress=kill), study(trials=1_000_000))
        assert not victims

        client.wait_for_workers(1)
        client.run(lambda: __import__("sys").modules.update(cloudreg=None))
        with pytest.raises(CloudregError, match=r"cloudreg is not installed on tcp://127\.0\.0\.1"):
            study(client=client)


def test_a_scanners_errors_and_covariances_through_the_conformal_adjustment(rng):
    root = rng.normal(0, 0.001, (8, 3, 3))
    found = study(
        sigma=0,
        target_noise=Noise(cov=root @ root.mT),
        source_noise=Noise(range_sigma=0.002, angle_sigma=5e-5, scanner=UTM),
        transform=cloudreg.Similarity(*(leaf[0] for leaf in vars(planted(rng, 1)).values())),
        estimator="refine",
        model="conformal",
        trials=4000,
    )
    assert covariance_error(found.covariance, found.predicted_covariance) < 0.08
    assert np.abs(np.r_[found.coverage, found.at.coverage] - 0.95).max() < 0.015


def test_a_scanners_covariance_is_that_of_its_polar_measurements(rng):
    from cloudreg.simulation.studies.noise import covariances

    r, azimuth, elevation = rng.normal([30, 1, 0.6], [0.002, 1e-4, 1e-4], (200_000, 3)).T
    seen = r * [
        np.cos(elevation) * np.cos(azimuth),
        np.cos(elevation) * np.sin(azimuth),
        np.sin(elevation),
    ]
    stated = covariances(Noise(range_sigma=0.002, angle_sigma=1e-4), seen.mean(1)[None], "source")
    assert covariance_error(np.cov(seen), stated[0]) < 0.01


def test_a_method_that_is_not_least_squares_has_its_own_theory():
    found = study(
        points=POINTS[:3], method="triad", model="rigid", source_sigma=0.001, trials=20_000
    )
    rigid = np.ix_(range(6), range(6))
    assert covariance_error(found.covariance[rigid], found.predicted_covariance[rigid]) < 0.04
    assert abs(found.coverage - 0.95) < 0.01 and not found.covariance[6].any()


def test_failed_trials_are_counted_and_blunders_come_at_their_rate():
    options = {"model": "translation", "estimator": "ransac", "threshold": 0.02, "trials": 4000}
    found = study(points=POINTS[:4], target_noise=Noise(blunders=0.4, blunder_size=30), **options)
    # Consensus needs two sound points of the four.
    expected = stats.binom.cdf(1, 4, 0.6)
    assert found.failures[Status.NO_CONSENSUS] / 4000 == pytest.approx(expected, abs=0.025)
    assert found.histogram()[0][0].sum() + sum(found.failures.values()) == 4000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": -1}, "not negative"),
        ({"source_sigma": np.inf}, "finite"),
        ({"sigma": np.ones(8)}, "broadcast"),
        ({"target_noise": Noise(cov=np.diag([1, 1, -1]))}, "semi-definite"),
        ({"target_noise": Noise(blunders=0.1)}, "blunder_size"),
        ({"points": UTM + np.arange(8)[:, None] * [0.1, 0.2, 0.3]}, "on one line"),
        ({"points": POINTS[:2]}, "too few"),
        ({"points": np.ones((5, 3))}, "degenerate"),
        (
            {"points": np.zeros((3, 3)) + np.arange(3)[:, None] * [0, 0, 1], "model": "levelled"},
            "line",
        ),
        ({"points": CUBE[:4], "model": "conformal"}, "circle"),
        ({"points": POINTS * np.nan}, "finite"),
        ({"trials": 0}, "trials"),
        ({"estimator": "ransac"}, "threshold"),
        ({"loss": "huber"}, "does not go with"),
        ({"estimator": "refine", "sigma": [1, 1, 0]}, "every axis"),
        ({"device": "gpu:99"}, "no device gpu:99"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(CloudregError, match=message):
        study(**options)


def test_the_command_sweeps_saves_and_keeps_names_as_text(cli):
    for name, points in (("a.csv", POINTS), ("at.csv", AT)):
        rows = [f"<b>$p{i}$,{x},{y},{z}" for i, (x, y, z) in enumerate(points)]
        Path(name).write_text("\n".join(["id,x,y,z", *rows]))
    levels = ["--sigma", "0.002", "--sigma", "0.001,0.001,0.005"]
    run = cli("simulate", "a.csv", *levels, "--at", "at.csv", "--trials", "3e5", "-o", "out")
    assert run.status == 0 and "is honest in 2 of 2 cases" in run.out
    assert_allclose(
        json.loads(Path("out/study.json").read_text())["covariance"][0], study().covariance
    )
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;$p0$" in page and page.count("<img") == 4
    assert "no noise" in cli("simulate", "a.csv").err

    with socket.socket() as unused:  # bound, so that nobody else has the port, but not listening
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        run = cli("simulate", "a.csv", *levels, "--scheduler", address)
    assert run.status == 2 and "no Dask scheduler answers" in run.err
