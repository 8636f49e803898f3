"""Links and level in the network, against SciPy's solver, trials, and planted variances."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import cloudreg
from cloudreg import CloudregError, Similarity
from cloudreg.geodesy.differential import concatenated, step_between
from cloudreg.geodesy.network.analysis.components import Component
from cloudreg.geodesy.network.level import level_links, plumb_stations
from cloudreg.geodesy.network.links import CLOUDS, LEVEL, Links
from cloudreg.geodesy.network.observations import LISTED, gather
from cloudreg.geodesy.network.solving import Problem, problem_of, solve
from cloudreg.geodesy.network.start import Group, begin
from cloudreg.simulation.sites.targets import grid, observed, ring
from cloudreg.timing.tasks import covariance_error
from tests.support import UTM, planted


def nudged(pose, step):
    turned = Rotation.from_rotvec(step[3:6]).as_matrix() @ pose.rotation
    return Similarity(pose.scale * np.exp(step[6]), turned, pose.translation + step[:3])


def links_between(poses, pairs, roots, errors):
    seen = [nudged(poses[t].inverse() @ poses[s], e)[None] for (s, t), e in zip(pairs, errors)]
    return Links.plain(CLOUDS, np.array(pairs), concatenated(seen), np.array(roots))


def of_links_alone(poses, links, model):
    rows = {str(k): {"A": (0, 0, 0)} for k in poses}
    seen = gather(rows, None, 1, None, None).only(np.zeros(len(poses), bool))
    return Problem(seen, Group(dict(poses)), np.zeros((len(poses), 3)), 0, model, links)


def test_an_open_loop_is_closed_as_scipy_closes_it(rng):
    poses = {0: Similarity.identity(), **dict(zip((1, 2), planted(rng, 2)))}
    pairs, roots = [(1, 0), (2, 1), (2, 0)], rng.normal(size=(3, 7, 7)) + 3 * np.eye(7)
    links = links_between(poses, pairs, roots, rng.normal(0, 1e-5, (3, 7)))

    def moved(steps):
        return {0: poses[0], 1: nudged(poses[1], steps[:7]), 2: nudged(poses[2], steps[7:])}

    def residuals(steps):
        now = moved(steps)
        gaps = [step_between(p, now[t].inverse() @ now[s]) for (s, t), p in zip(pairs, links.poses)]
        return np.einsum("lij,lj->li", roots, gaps).ravel()

    run = least_squares(residuals, np.zeros(14), "3-point", gtol=1e-15, xtol=1e-15)
    best, solution = moved(run.x), solve(of_links_alone(poses, links, "similarity"))
    assert abs(best[2].matrix - poses[2].matrix).max() > 1e-6
    for node in poses:
        assert_allclose(solution.poses[node].matrix, best[node].matrix, rtol=0, atol=1e-8)
    inverse = np.linalg.inv(run.jac.T @ run.jac)
    assert covariance_error(solution.covariances[2], inverse[7:, 7:]) < 1e-3
    left = 1 - np.diag(run.jac @ inverse @ run.jac.T)
    assert_allclose(solution.found.link_quality.redundancy.ravel(), left, rtol=0, atol=1e-3)


def test_errors_that_two_links_share_count_once(rng):
    poses = {0: Similarity.identity(), 1: planted(rng, 1, "rigid")[0]}
    own = np.diag([1.0] * 6 + [0])
    twice = links_between(poses, [(1, 0)] * 2, [100 * own] * 2, np.zeros((2, 7)))
    shared = replace(twice, shared=sparse.csr_array(np.hstack([own, own])))
    for links, variance in ((twice, 0.5e-4), (shared, 1e-4)):
        found = solve(of_links_alone(poses, links, "rigid")).covariances[1]
        assert_allclose(found, variance * own, rtol=0, atol=1e-12)


def test_each_kinds_precision_is_estimated_and_a_wrong_link_loses_its_weight(rng):
    seen, true = observed(*grid(6, 6, rng), 0.003, rng)
    problem = problem_of(begin(gather(seen, None, 0.0011, None, None), False, "rigid", 0), "rigid")
    leans = np.c_[np.zeros((36, 3)), rng.normal(0, 2e-4, (36, 2)), np.zeros((36, 2))]
    poses = {k: true[0].inverse() @ true[k] for k in range(36)}
    pairs = [(k + step, k) for step in (1, 6) for k in range(36 - step) if step == 6 or k % 6 < 5]
    sigmas = np.repeat([1e-3, 1e-4, 0], [3, 3, 1])
    errors = rng.normal(0, 2 * sigmas, (len(pairs), 7))
    errors[17, 0] += 0.1
    root = np.diag(np.repeat([1e3, 1e4, 0], [3, 3, 1]))
    links = links_between(poses, pairs, [root] * len(pairs), errors)
    level = level_links(poses, np.eye(3)[2], 1e-4)
    level = replace(
        level, poses=concatenated(nudged(p, e)[None] for p, e in zip(level.poses, leans))
    )
    kinds = {LISTED: Component(0.001), CLOUDS: Component(1, True), LEVEL: Component(1e-4)}
    solution = solve(
        replace(problem, pivots=np.zeros((36, 3)), links=links.plus(level), components=kinds)
    )
    found = [solution.components.values[kind] for kind in (LISTED, CLOUDS, LEVEL)]
    assert_allclose(found, [0.003, 2, 2e-4], rtol=0.25)
    assert set(solution.weakened) == {17} and not solution.rejected
    assert solution.link_miss(17) == pytest.approx(0.1, abs=0.01)


def test_only_stations_that_agree_on_the_plumb_line_are_taken_as_levelled(rng):
    def poses(degrees):
        turns = Rotation.from_euler("zxy", np.c_[rng.uniform(0, 360, 6), degrees], degrees=True)
        return {k: Similarity(1.0, turn, np.zeros(3)) for k, turn in enumerate(turns.as_matrix())}

    leans = rng.normal(0, 0.005, (6, 2))
    leans[2] = 1
    stations, up = plumb_stations(poses(leans))
    assert stations == [0, 1, 3, 4, 5] and abs(up - [0, 0, 1]).max() < 2e-4
    assert plumb_stations(poses(rng.normal(0, 0.5, (6, 2)))) is None


def hinged_ring(rng, lean=0.003, count=8):
    """Each station shares two targets with each neighbour. `lean` is in degrees."""
    stations, targets, _ = ring(count, rng)
    sees = (4 * np.arange(count)[:, None] + [-2, -1, 2, 3]) % (4 * count)
    angles = np.c_[rng.uniform(0, 360, count), rng.normal(0, lean, (count, 2))]
    poses = Similarity(
        np.ones(count), Rotation.from_euler("zxy", angles, degrees=True).as_matrix(), stations
    )
    exact = poses.inverse().apply(targets[sees])

    def measured(noise):
        points = rng.normal(exact, noise)
        return {
            f"S{s}": {f"T{t}": p for t, p in zip(*own)} for s, own in enumerate(zip(sees, points))
        }

    return measured, poses, targets


@pytest.mark.parametrize("sigma", [0.001, None])
def test_a_levelled_ring_on_two_targets_each_is_solved(sigma, rng):
    measured, poses, targets = hinged_ring(rng)
    network = cloudreg.adjust(measured(0.001), sigma=sigma)
    assert not network.doubts and "taken as levelled" in network.notes[0]
    true = poses[0].inverse().apply(targets[[int(name[1:]) for name in network.ids]])
    assert abs((network.points - true) / network.sigmas).max() < 4 > network.sigmas.max() * 200
    assert (network.stations[0].transform.matrix == np.eye(4)).all()

    control = {f"T{t}": targets[t] + UTM for t in (2, 11, 22)}
    tied = cloudreg.adjust(measured(0.001), control, sigma=sigma)
    assert tied.reference == "control" and not tied.doubts
    assert (
        abs(
            np.array([s.transform.translation for s in tied.stations]) - poses.translation - UTM
        ).max()
        < 0.02
    )


def test_a_ring_that_is_not_levelled_or_not_closed_is_not_solved(rng):
    closed = hinged_ring(rng)[0](0.001)
    for seen in (hinged_ring(rng, lean=1)[0](0.001), dict(list(closed.items())[:-1])):
        with pytest.raises(CloudregError, match="nothing can be adjusted"):
            cloudreg.adjust(seen, sigma=0.001)


def test_the_precision_in_a_leaning_references_frame_is_that_of_trials(rng):
    """The result is linear in small errors, so a difference for each stands for endless trials."""
    measured, poses, _ = hinged_ring(rng, lean=0, count=4)
    problem = problem_of(
        begin(gather(measured(0), None, 0.001, None, None), False, "levelled", 0), "rigid"
    )
    level = level_links(problem.start.poses, np.eye(3)[2], 2e-4)

    def result(errors):
        seen = replace(
            problem.seen, points=problem.seen.points + 0.001 * errors[:48].reshape(16, 3)
        )
        tilts = np.c_[np.zeros((4, 3)), 2e-4 * errors[48:].reshape(4, 2), np.zeros((4, 2))]
        leaning = concatenated(nudged(p, e)[None] for p, e in zip(level.poses, tilts))
        solution = solve(
            replace(problem, seen=seen, links=replace(level, poses=leaning)), keep_all=True
        )
        network, pose = solution.network([], [], []), solution.poses[2]
        turn = Rotation.from_matrix(pose.rotation @ (poses[0].inverse() @ poses[2]).rotation.T)
        return (
            solution,
            network,
            np.r_[pose.apply(problem.pivots[2]), turn.as_rotvec(), network.points.ravel()],
        )

    solution, network, exact = result(np.zeros(56))
    gains = np.array([result(step)[2] - exact for step in np.eye(56)])
    trials = gains.T @ gains
    assert covariance_error(solution.covariances[2][:6, :6], trials[:6, :6]) < 0.01
    assert covariance_error(network.as_field().covariance, trials[6:, 6:]) < 0.01
    assert_allclose(network.sigmas.ravel() ** 2, np.diag(trials)[6:], rtol=0.01)
