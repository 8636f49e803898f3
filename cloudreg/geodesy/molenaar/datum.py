"""S-transformations (Molenaar 1980, section 2): the same field of points, on another base."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from cloudreg.geodesy import differential
from cloudreg.io.names import listing
from cloudreg_kernels.core.dtypes import host_array
from cloudreg_kernels.core.errors import CloudregError, check_choice
from cloudreg_kernels.core.models import Model, model_named
from cloudreg_kernels.core.transforms import ArrayLike

MOST_COORDINATES = 9000  # of a full covariance matrix
KINDS = ("rigorous", "approximate", "inner")


@dataclass(frozen=True, eq=False)
class Field:
    """A field of points with their full covariance: heights, or points in the plane or in space.

    Attributes:
        ids: A distinct name for each of the n points.
        coordinates: Shape (n,), (n, 2) or (n, 3). In control, NaN marks one that is not known.
        covariance: Shape (n d, n d) for d axes, with each point's coordinates together.
    """

    ids: Sequence[str]
    coordinates: np.ndarray
    covariance: np.ndarray

    def __post_init__(self) -> None:
        coordinates, ids = as_points(self.coordinates, unknown=True), [*map(str, self.ids)]
        covariance = host_array("covariance", self.covariance).astype(float)
        if len(set(ids)) != len(ids) or len(ids) != len(coordinates):
            raise CloudregError(f"a field of {len(coordinates)} points needs as many distinct ids")
        check_covariance("covariance", covariance, coordinates.size)
        for name, value in (("ids", ids), ("coordinates", coordinates), ("covariance", covariance)):
            object.__setattr__(self, name, value)

    @property
    def sigmas(self) -> np.ndarray:
        """The standard deviation of each coordinate."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0)).reshape(self.coordinates.shape)

    def only(self, ids: Sequence[str]) -> "Field":
        """The field of just these points, in this order."""
        rows = self.rows(ids)
        places = np.arange(self.coordinates.size).reshape(self.coordinates.shape)[rows].ravel()
        return Field(ids, self.coordinates[rows], self.covariance[np.ix_(places, places)])

    def rows(self, ids: Sequence[str]) -> list[int]:
        """The row of each of these points. An unknown id raises a `CloudregError`."""
        numbers = {name: row for row, name in enumerate(self.ids)}
        if unknown := [str(name) for name in ids if str(name) not in numbers]:
            raise CloudregError(f"the field has no point {listing(unknown)}")
        return [numbers[str(name)] for name in ids]


def s_transform(
    field: Field,
    base: Sequence[str] | None = None,
    *,
    kind: str | None = None,
    model: str = "similarity",
    approximate: ArrayLike | None = None,
) -> Field:
    """Express a field on another base: an S-transformation of its coordinates and covariance.

    Args:
        field: The points, on any base.
        base: The ids of the points that hold the new datum. By default, inner constraints on all.
        kind: As for `s_matrix`.
        model: As for `s_matrix`.
        approximate: The values that the base is held to, which must be near the coordinates. By
            default they are the coordinates themselves, and only the covariance changes.

    Returns:
        The same points on the new base.

    Raises:
        CloudregError: An id is unknown, a shape is wrong, or the base does not fix the datum.

    Examples:
        >>> import numpy as np
        >>> from cloudreg import geodesy
        >>> heights = geodesy.Field(["A", "B"], [10.0, 12.0], np.diag([9.0, 16.0]))
        >>> geodesy.s_transform(heights, ["A"]).sigmas.ravel()
        array([0., 5.])
    """
    held = field.coordinates if approximate is None else as_points(approximate)
    if held.shape != field.coordinates.shape:
        raise CloudregError(f"approximate must have the field's shape, {field.coordinates.shape}")
    s = s_matrix(held, None if base is None else field.rows(base), kind=kind, model=model)
    moved = held + (s @ (field.coordinates - held).ravel()).reshape(held.shape)
    return replace(field, coordinates=moved, covariance=symmetric(s @ field.covariance @ s.T))


def s_matrix(
    points: ArrayLike,
    base: Sequence[int] | None = None,
    *,
    kind: str | None = None,
    model: str = "similarity",
) -> np.ndarray:
    """The matrix S = I - G (C G)^-1 C that takes small changes of coordinates to another base.

    G holds the changes that the observations leave free, and C the constraints of the base.

    Args:
        points: Approximate coordinates, of shape (n,), (n, 2) or (n, 3).
        base: The rows of the base's points: one for heights, two in the plane or for a levelled
            model, and three in space.
        kind: "rigorous" holds the third point along the normal of the three's plane, and
            "approximate" holds its z. "inner" makes the least changes to any number of points,
            and is the default where no base is given.
        model: What the observations leave free. In space that is 7 parameters for "similarity",
            6 for "rigid" and 4 for "levelled".

    Returns:
        Shape (n d, n d) for d axes, with each point's coordinates together.

    Raises:
        CloudregError: A shape or an option is wrong, or the base does not fix the datum.

    Examples:
        >>> from cloudreg import geodesy
        >>> geodesy.s_matrix([10.0, 12.0], [0])
        array([[ 0.,  0.],
               [-1.,  1.]])
    """
    points, free = as_points(points), model_named(model)
    kind = kind or ("inner" if base is None else "rigorous")
    check_choice("kind", kind, KINDS)
    rows = list(range(len(points)) if base is None else base)
    if not all(isinstance(row, int | np.integer) and 0 <= row < len(points) for row in rows):
        raise CloudregError(f"a base is rows from 0 to {len(points) - 1}; got {base}")
    g = defect(points, free)
    c = np.zeros((g.shape[-1], *points.shape))
    if kind == "inner":
        c[:, rows] = np.moveaxis(g[rows], -1, 0)
    else:
        for constraint, (row, direction) in zip(c, _held(points, rows, free, kind), strict=True):
            constraint[row] = direction
    c, g = c.reshape(len(c), -1), g.reshape(-1, len(c))
    if np.linalg.cond(c @ g) > 1e11:
        raise CloudregError(
            "this base does not fix the datum: it is too few points, on a line, or upright"
        )
    return np.eye(len(g)) - g @ np.linalg.solve(c @ g, c)


def defect(points: np.ndarray, model: Model) -> np.ndarray:
    """The datum defect G (n, d, parameters): the motions that the observations leave free.

    The points are scaled to about unit spread, so that the columns are of like size.
    """
    n, d = points.shape
    if d == 1:
        return np.ones((n, 1, 1))
    offsets = np.zeros((n, 3))
    offsets[:, :d] = points - points.mean(0)
    model = replace(model, tilts=model.tilts and d == 3)
    g = differential.design(offsets / (np.abs(offsets).max() or 1), model)
    return g if d == 3 else np.delete(g[:, :2], 2, -1)


def as_points(points: Any, unknown: bool = False) -> np.ndarray:
    array = host_array("points", points).astype(float)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.shape[1] not in (1, 2, 3) or not 0 < array.size <= MOST_COORDINATES:
        raise CloudregError(
            f"points must be (n,), (n, 2) or (n, 3), with at most {MOST_COORDINATES} "
            f"coordinates; got {array.shape}"
        )
    if np.isinf(array).any() or (np.isnan(array).any() and not unknown):
        raise CloudregError("the points must be finite")
    return array


def check_covariance(name: str, matrix: np.ndarray, size: int) -> None:
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise CloudregError(
            f"{name} must be finite and {size} by {size}; its shape is {matrix.shape}"
        )
    slack = 1e-8 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > slack or np.diag(matrix).min() < -slack:
        raise CloudregError(f"{name} must be symmetric, with no negative variance")


def symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def _held(
    points: np.ndarray, rows: list[int], model: Model, kind: str
) -> list[tuple[int, np.ndarray]]:
    """Each point and direction in which the base does not move."""
    d = points.shape[1]
    tilts, turns = model.tilts and d == 3, model.turns and d > 1
    if len(rows) != 1 + turns + tilts:
        raise CloudregError(
            f"this base needs {1 + turns + tilts} points; for more, use kind='inner'"
        )
    held = [(rows[0], axis) for axis in np.eye(d)]
    if turns:
        side = points[rows[1]] - points[rows[0]]
        side = side / (np.linalg.norm(side) or 1)
        across = null_space(side[None]).T[:2] if tilts else [np.r_[-side[1], side[0], 0][:d]]
        held += [(rows[1], direction) for direction in (*across, *([side] if model.scales else []))]
    if tilts:
        third = points[rows[2]] - points[rows[0]]
        normal = np.cross(side, third / (np.linalg.norm(third) or 1))
        held.append((rows[2], normal if kind == "rigorous" else np.eye(3)[2]))
    return held
