"""Gaussian splats: points with a quaternion `rot_*`, w first, and logarithms of sizes `scale_*`."""

import numpy as np

from cloudreg.io.formats.records.elements import Element
from cloudreg.io.formats.records.rows import Rows
from cloudreg.io.motion import Motion

_TURN = ("rot_0", "rot_1", "rot_2", "rot_3")
_SIZES = (("scale_0", "scale_1", "scale_2"), ("scale_0", "scale_1"))  # a splat may be a disc


def places(element: Element) -> list[int]:
    """Those of the turn and then of the sizes, or none unless the rows are splats."""
    turn, sizes = element.find(_TURN), element.find(*_SIZES)
    are_floats = all(element.properties[place].kind[0] == "f" for place in turn + sizes)
    return turn + sizes if turn and sizes and are_floats else []


def moved(rows: Rows, points: np.ndarray, motion: Motion) -> dict[int, np.ndarray]:
    """The new values of those properties, by their places."""
    from scipy.spatial.transform import Rotation

    if not (own := places(rows.element)):
        return {}
    at = points if motion.bend is not None else points[:1]
    axes = [motion.vectors(at, np.tile(axis, (len(at), 1)), scaled=True) for axis in np.eye(3)]
    scale = np.linalg.norm(axes[0], axis=1, keepdims=True)
    turns = Rotation.from_matrix(np.stack(axes, 2) / scale[..., None])
    quaternions, values = turns.as_quat(canonical=True, scalar_first=True), rows.values(own)
    # The product is written out, since a splat's quaternion need not have a length of 1.
    (a, u), (b, v) = (np.hsplit(x, [1]) for x in (quaternions, values[:, :4]))
    turned = a * b - np.sum(u * v, 1, keepdims=True), a * v + b * u + np.cross(u, v)
    return dict(zip(own, np.hstack([*turned, values[:, 4:] + np.log(scale)]).T))
