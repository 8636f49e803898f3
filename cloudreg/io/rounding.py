"""The steps to which a file rounds its coordinates, as its numbers show them."""

import numpy as np

_SEEN = 20_000  # points
_FEWEST_VALUES = 10  # on an axis; fewer are as likely to be a drawing's as a rounding's


def storage_steps(points: np.ndarray) -> np.ndarray:
    """For each axis, the step of a lattice or of float32, or 0 if the coordinates show none."""
    steps = np.zeros(3)
    for axis, along in enumerate(points[:: 1 + len(points) // _SEEN].T):
        gaps = np.diff(np.unique(along))
        # On a lattice most neighbouring values are one step apart, give or take float32.
        usual = float(np.median(gaps)) if len(gaps) >= _FEWEST_VALUES else 0.0
        if usual and np.mean(abs(gaps - usual) < 0.01 * usual) > 0.5:
            steps[axis] = usual
        elif len(gaps) and np.array_equal(along.astype(np.float32), along):
            steps[axis] = np.spacing(np.float32(np.median(np.abs(along))))
    return steps
