"""The noise study of Hashemi, Kalantari and Kasser: 1,000 points in a 2,000 m cube."""

import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg.batch.estimators import fit
from cloudreg.io.text.table import Table
from cloudreg.simulation.papers.findings import Findings, Panel
from cloudreg_kernels.core.transforms import Similarity

NOISES = (0.1, 0.2, 0.3, 0.4, 0.5)
BOUNDS = {"scale": 4e-5, "rotation, °": 0.005, "translation, m": 1.0}
ALL, THREE = "least squares on all points, RMS", "one three-point solution, median"

_SHIFT, _ANGLES = (2000, 1000, 500), (40, 20, 30)
# Scale, angles about x, y and z, and translation. One of them varies at a time.
SETTINGS = [
    *((1.5, angle * axis, _SHIFT) for axis in np.eye(3) for angle in (20, 40, 60, 80)),
    *((2.0, _ANGLES, shift * axis) for axis in np.eye(3) for shift in (2000, 4000, 6000)),
    (2.0, _ANGLES, (0, 0, 0)),
    *((scale, _ANGLES, _SHIFT) for scale in (0.5, 1.0, 1.5, 2.0)),
]


def run(seed: int, samples: int = 500) -> Findings:
    found = errors(seed, samples)
    figures = {ALL: np.sqrt(np.mean(found[ALL] ** 2, 1)), THREE: np.nanmedian(found[THREE], 1)}
    tables = []
    for name, own in figures.items():
        inside = np.all(found[name] < list(BOUNDS.values()), -1).mean(1)
        rows = [["noise, m", *BOUNDS, "within the printed bounds"]]
        rows += [
            [f"{noise:g}", *(f"{value:.2g}" for value in row), f"{share:.1%}"]
            for noise, row, share in zip(NOISES, own, inside)
        ]
        rows.append(["printed", *(f"under {bound:g}" for bound in BOUNDS.values()), "nearly all"])
        tables.append(Table(f"Errors of {name}", rows))
    places = [f"{noise:g} m" for noise in NOISES]
    panels = [
        Panel("By noise", unit, places, {k: list(v[:, i]) for k, v in figures.items()}, bound=bound)
        for i, (unit, bound) in enumerate(BOUNDS.items())
    ]
    refused = np.isnan(found[THREE][..., 0])
    remarks = [
        f"{len(SETTINGS)} settings, {samples} samples each at each noise, which is on both sets.",
        f"{refused.sum()} of {refused.size} three-point solutions got a status and have no error.",
        "An error is the whole angle, or the length of the vector.",
        "The printed bounds suit least squares on all points, not single three-point solutions.",
    ]
    return Findings("Hashemi, Kalantari and Kasser (2013): noise", tables, panels, remarks)


def errors(seed: int, samples: int) -> dict[str, np.ndarray]:
    """Each estimator's errors of scale, rotation and translation: (noises, settings *
    samples, 3).
    """
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 2000, (1000, 3))
    found: dict[str, list[np.ndarray]] = {ALL: [], THREE: []}
    for scale, angles, shift in SETTINGS:
        rotation = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
        truth = Similarity(scale, rotation, np.array(shift, float))
        # One draw serves every level of noise, since the drawing is most of the work.
        noise = np.multiply.outer(NOISES, rng.standard_normal((2, samples, *points.shape)))
        source, target = points + noise[:, 0], truth.apply(points) + noise[:, 1]
        picks = np.array([rng.choice(len(points), 3, replace=False) for _ in range(samples)])
        three = (a[:, np.arange(samples)[:, None], picks] for a in (source, target))
        found[ALL].append(_errors(fit(source, target).transform, truth))
        found[THREE].append(_errors(fit(*three, method="hashemi").transform, truth))
    return {name: np.concatenate(parts, 1) for name, parts in found.items()}


def _errors(found: Similarity, truth: Similarity) -> np.ndarray:
    chord = np.linalg.norm(found.rotation - truth.rotation, axis=(-2, -1))
    angle = np.degrees(2 * np.arcsin(np.minimum(chord / 8**0.5, 1)))
    shift = np.linalg.norm(found.translation - truth.translation, axis=-1)
    return np.stack([np.abs(found.scale - truth.scale), angle, shift], -1)
