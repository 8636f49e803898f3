"""The joint adjustment, against SciPy's solver and a variance that is known."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from cloudreg import Similarity
from cloudreg.registration.survey import joint
from cloudreg_kernels.core.models import MODELS
from tests.support import planted

LOOP = [(1, 0), (2, 1), (2, 0)]


def nudged(pose, step):
    turned = Rotation.from_rotvec(step[3:6]).as_matrix() @ pose.rotation
    return Similarity(pose.scale * np.exp(step[6]), turned, pose.translation + step[:3])


def three_poses(rng):
    batch = planted(rng, 3)
    return {k: Similarity(*(part[k] for part in vars(batch).values())) for k in range(3)}


def test_an_open_loop_is_closed_as_scipy_closes_it(rng):
    poses, roots = three_poses(rng), rng.normal(size=(3, 12, 7))
    seen = [nudged(poses[t].inverse() @ poses[s], rng.normal(0, 1e-5, 7)) for s, t in LOOP]
    links = [
        joint.Equations(*pair, pose, root.T @ root, np.zeros(1, int), np.zeros((1, 7)))
        for pair, pose, root in zip(LOOP, seen, roots)
    ]

    def moved(steps):
        return {0: poses[0], 1: nudged(poses[1], steps[:7]), 2: nudged(poses[2], steps[7:])}

    def residuals(steps):
        now = moved(steps)
        gaps = [joint.step_between(p, now[t].inverse() @ now[s]) for (s, t), p in zip(LOOP, seen)]
        return np.einsum("lij,lj->li", roots, gaps).ravel()

    best = moved(least_squares(residuals, np.zeros(14), "3-point", gtol=1e-15, xtol=1e-15).x)
    found = joint.solve(links, poses, 0, MODELS["similarity"])
    assert abs(best[2].matrix - poses[2].matrix).max() > 1e-6
    for node in poses:
        assert_allclose(found[node].matrix, best[node].matrix, rtol=0, atol=1e-8)


def test_observations_that_two_links_share_count_once(rng):
    poses, rows = three_poses(rng), rng.normal(size=(2000, 7))
    poses.pop(2)
    gradients = rows * rng.normal(0, 0.01, (2000, 1))
    pose = poses[0].inverse() @ poses[1]
    link = joint.Equations(1, 0, pose, rows.T @ rows, np.arange(2000), gradients)
    once, twice = (joint.covariances([link] * n, poses, 0, MODELS["rigid"]) for n in (1, 2))
    assert_allclose(twice[1], once[1], rtol=0, atol=1e-15)
    assert_allclose(np.diag(once[1])[3:], [*[0.01**2 / 2000] * 3, 0], rtol=0.3)
    assert not once[0].any()
