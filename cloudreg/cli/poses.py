"""Transforms as text."""

import numpy as np
from scipy.spatial.transform import Rotation


def rotation_text(rotation: np.ndarray) -> str:
    vector = Rotation.from_matrix(rotation).as_rotvec(degrees=True)
    angle = np.linalg.norm(vector)
    if angle == 0:
        return "none"
    return f"{angle:.7f}° about ({', '.join(f'{x:z.6f}' for x in vector / angle)})"


def matrix_rows(matrix: np.ndarray) -> list[list[str]]:
    """With every digit: a matrix rounded to six is metres off at projected coordinates."""
    return [["", *map(repr, row)] for row in matrix.tolist()]
