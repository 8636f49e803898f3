"""Giving each sphere one of the known diameters, which makes its centre far more precise.

A far sphere cannot tell 140 mm from 145 mm, and the wrong one would move its centre by 3 mm. But a
job uses few sizes, so the near spheres speak for the far ones.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from cloudreg.outcomes import SPHERE, Target
from cloudreg.registration import limits
from cloudreg.registration.targets.search import Findings
from cloudreg.registration.targets.spheres import Sphere

_MADE_WITHIN = 0.002  # radii, as a standard deviation
_UNSEEN_SIZE = 0.002  # spheres that each size is credited with beforehand
_ROUNDS = 30


def with_diameters(findings: Sequence[Findings]) -> list[list[Target]]:
    """The targets of each cloud of one job. All were searched for the same sizes."""
    every = [(one, np.divide(own.sizes.diameters, 2)) for own in findings for one in own.spheres]
    if not every:
        return [own.boards for own in findings]
    fits = np.array([_log_likelihoods(*item) for item in every])
    chances = softmax(fits, 1)
    for _ in range(_ROUNDS):  # each sphere's prior is what the others are found to be
        others = np.maximum(chances.sum(0) - chances, 0)
        chances = (chances + softmax(fits + np.log(others + _UNSEEN_SIZE), 1)) / 2
    sized = iter([_of_known_size(*item, own) for item, own in zip(every, chances)])
    return [[next(sized) for _ in own.spheres] + own.boards for own in findings]


def _log_likelihoods(sphere: Sphere, radii: np.ndarray) -> np.ndarray:
    variance = sphere.covariance[3, 3] + (_MADE_WITHIN * sphere.radius) ** 2
    return -((radii - sphere.radius) ** 2) / (2 * variance)


def _of_known_size(sphere: Sphere, radii: np.ndarray, chances: np.ndarray) -> Target:
    """The fit with the likeliest radius. Its covariance allows for the chance of another."""
    radius, free = radii[chances.argmax()], sphere.covariance
    gain = free[:3, 3] / max(free[3, 3], 1e-300)  # how the centre follows the radius
    doubt = chances @ (radii - radius) ** 2
    # A misfit beyond chance is a bias, which may as well lie in the centre.
    doubt += max((radius - sphere.radius) ** 2 - limits.SAME_TARGET**2 * free[3, 3], 0)
    covariance = free[:3, :3] + np.outer(gain, gain) * (doubt - free[3, 3])
    centre = sphere.centre + gain * (radius - sphere.radius)
    return Target(
        SPHERE, centre, covariance, sphere.points, float(sphere.quality), 2 * float(radius)
    )
