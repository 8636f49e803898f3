"""Schut's check of his program: a regular body, exact and with one wrong coordinate."""

from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg.io.text.table import Table
from cloudreg.simulation.papers.comparison import BEST, compare
from cloudreg.simulation.papers.findings import Findings, Panel

_CUBE = np.array(list(product((-0.5, 0.5), repeat=3)))
_BODIES = {"tetrahedron": (_CUBE[_CUBE.prod(1) > 0] / 2**0.5, 120), "cube": (_CUBE, 100)}
_SIDES = 10.0 ** np.arange(4, -4, -1)  # metres; the paper's is the first
_ERROR = 100  # micrometres, the unit of the computation


def run(body: str, seed: int) -> Findings:
    """Repeat the experiment on one body.

    The paper gives no axis of rotation, so the seed chooses it.
    """
    corners, degrees = _BODIES[body]
    axis = np.random.default_rng(seed).normal(size=3)
    turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * degrees, degrees=True).as_matrix()
    source = corners * np.r_[_SIDES[0], _SIDES][:, None, None] * 1e6
    target = source @ turn.T
    target[1:, 0, 0] += _ERROR
    found = compare(source, target, np.ones(source.shape[:2]))

    rows = [["method", "RMS exact", f"RMS with {_ERROR} µm", "matrix less least squares"]]
    rows += [
        [name, f"{own.rms[0]:.4f}", f"{own.rms[1]:.4f}", f"{own.element[1]:.0e}"]
        for name, own in found.items()
    ]
    rows.append(["printed", "zero", "the same for all", "under 1e-10"])
    gaps = {name: list(np.maximum(own.element[1:], 1e-17)) for name, own in found.items()}
    del gaps[BEST]
    sides = [f"{side:g} m" for side in _SIDES]
    panel = Panel("Matrix less least squares, by side", "largest element", sides, gaps, bound=1e-10)
    return Findings(
        f"Schut (1973): a {body} with sides of {_SIDES[0]:,.0f} m, turned {degrees}°",
        [Table("Residuals in micrometres", rows)],
        [panel],
        ["The methods differ by the square of error over side; the plot shows smaller bodies too."],
    )
