"""Helmert's seven parameters, as other software writes them."""

import re
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg.io.cloud import move
from cloudreg_kernels.core.dtypes import host_array
from cloudreg_kernels.core.errors import CloudregError, check_choice
from cloudreg_kernels.core.transforms import ArrayLike, Similarity

CONVENTIONS = ("position_vector", "coordinate_frame")
ARCSECONDS = 180 * 3600 / np.pi

_NUMBERS = ("x", "y", "z", "rx", "ry", "rz", "s", "px", "py", "pz")
_HARMLESS = ("no_defs", "ellps", "type")


@dataclass(frozen=True, kw_only=True, eq=False)
class Helmert:
    """Helmert's seven parameters, as other software writes them::

        target = translation + pivot + (1 + scale / 1e6) R (source - pivot)

    In the position-vector convention R is Rx Ry Rz if `exact`, and otherwise I + [rotation]x,
    which is no rotation and suits only small angles. In the coordinate-frame convention it is
    the transpose. With a pivot, this is the form of Molodensky and Badekas.

    Attributes:
        translation: Shape (3,).
        rotation: Shape (3,). Arcseconds about x, y and z.
        scale: The change of scale in parts per million.
        convention: "position_vector" or "coordinate_frame".
        exact: Whether R is a true rotation, and not the small-angle form.
        pivot: Shape (3,), or None.
    """

    translation: np.ndarray
    rotation: np.ndarray
    scale: float
    convention: str
    exact: bool
    pivot: np.ndarray | None = None

    def __post_init__(self) -> None:
        check_choice("convention", self.convention, CONVENTIONS)
        for name in ("translation", "rotation", *(["pivot"] if self.pivot is not None else [])):
            value = host_array(name, getattr(self, name)).astype(float)
            if value.shape != (3,) or not np.isfinite(value).all():
                raise CloudregError(f"{name} must be three finite numbers")
            object.__setattr__(self, name, value)
        if not -1e6 < self.scale < np.inf:
            raise CloudregError(f"a scale of {self.scale} ppm is not positive and finite")

    @classmethod
    def from_transform(
        cls,
        transform: Similarity,
        *,
        convention: str,
        exact: bool = True,
        pivot: ArrayLike | None = None,
        near: ArrayLike | None = None,
    ) -> "Helmert":
        """The parameters of one similarity.

        Args:
            transform: A `Similarity` with no batch axes.
            convention: "position_vector" or "coordinate_frame".
            exact: Give the exact form, and not the small-angle one.
            pivot: The point to turn and scale about. By default, the origin.
            near: Where the small-angle form is to agree with the transform. By default, the pivot.

        Returns:
            The parameters.

        Raises:
            CloudregError: The transform is not one similarity, or the convention is unknown.

        Examples:
            >>> import numpy as np
            >>> import cloudreg
            >>> from cloudreg.geodesy import Helmert
            >>> grown = cloudreg.Similarity(1.00002, np.eye(3), np.zeros(3))
            >>> round(Helmert.from_transform(grown, convention="position_vector").scale, 6)
            20.0
        """
        if not isinstance(transform, Similarity) or np.shape(transform.rotation) != (3, 3):
            raise CloudregError("Helmert parameters stand for one Similarity")
        r = np.asarray(transform.rotation, float)
        r = r if convention == CONVENTIONS[0] else r.T
        angles = _angles(r) if exact else (r - r.T)[[2, 0, 1], [1, 2, 0]] / 2
        unshifted = cls(
            translation=np.zeros(3),
            rotation=angles * ARCSECONDS,
            scale=(float(transform.scale) - 1) * 1e6,
            convention=convention,
            exact=exact,
            pivot=None if pivot is None else host_array("pivot", pivot),
        )
        place = np.asarray(next(p for p in (near, pivot, np.zeros(3)) if p is not None), float)
        return replace(unshifted, translation=transform.apply(place) - unshifted.apply(place))

    @classmethod
    def from_proj(cls, text: str) -> "Helmert":
        """The parameters in a PROJ string.

        Args:
            text: One step of +proj=helmert, +proj=molobadekas or +towgs84.

        Returns:
            The parameters. +towgs84 is in the position-vector convention.

        Raises:
            CloudregError: It is another kind of string, or has rotations but no convention.

        Examples:
            >>> import cloudreg
            >>> from cloudreg.geodesy import Helmert
            >>> Helmert.from_proj("+proj=helmert +x=10").apply([1, 2, 3])
            array([11.,  2.,  3.])
        """
        words = [word.lstrip("+").partition("=") for word in re.sub(r"\s*=\s*", "=", text).split()]
        given = {key: value for key, _, value in words if key not in _HARMLESS}
        if len(given) < sum(key not in _HARMLESS for key, *_ in words):
            raise CloudregError("a PROJ string must be one step, and give each parameter once")
        if set(given) == {"towgs84"} and given["towgs84"].count(",") in (2, 6):
            given = dict(
                zip(_NUMBERS, given["towgs84"].split(",")),
                proj="helmert",
                convention=CONVENTIONS[0],
            )
        kind = given.pop("proj", None)
        if kind not in ("helmert", "molobadekas"):
            raise CloudregError(
                "a PROJ string must be +proj=helmert, +proj=molobadekas or +towgs84"
            )
        known = _NUMBERS if kind == "molobadekas" else _NUMBERS[:7]
        if others := set(given) - {*known, "convention", "exact"}:
            raise CloudregError(
                f"+{min(others)} is not one of the seven parameters of +proj={kind}"
            )
        try:
            values = np.array([float(given.get(key, 0)) for key in _NUMBERS])
        except ValueError as error:
            raise CloudregError(
                f"a parameter of the PROJ string is not a number: {error}"
            ) from None
        if values[3:6].any() and "convention" not in given:
            raise CloudregError(
                f"rotations need +convention={' or '.join(CONVENTIONS)}; their signs differ"
            )
        return cls(
            translation=values[:3],
            rotation=values[3:6],
            scale=float(values[6]),
            convention=given.get("convention", CONVENTIONS[0]),
            exact="exact" in given,
            pivot=values[7:] if kind == "molobadekas" else None,
        )

    @property
    def proj(self) -> str:
        """The PROJ string, with enough digits to give back the same float64."""
        values = [
            *self.translation,
            *self.rotation,
            self.scale,
            *([] if self.pivot is None else self.pivot),
        ]
        words = [
            f"+{key}={float(value) + 0.0!r}".replace("e+", "e")
            for key, value in zip(_NUMBERS, values)
        ]
        kind = "helmert" if self.pivot is None else "molobadekas"
        return " ".join([f"+proj={kind}", *words, f"+convention={self.convention}"]) + (
            " +exact" if self.exact else ""
        )

    @property
    def matrix(self) -> np.ndarray:
        """The 4x4 matrix, which acts on column vectors."""
        angles, pivot = (
            self.rotation / ARCSECONDS,
            np.zeros(3) if self.pivot is None else self.pivot,
        )
        r = (
            Rotation.from_euler("XYZ", angles).as_matrix()
            if self.exact
            else np.eye(3) + np.cross(np.eye(3), angles)
        )
        matrix = np.eye(4)
        matrix[:3, :3] = (1 + self.scale / 1e6) * (r if self.convention == CONVENTIONS[0] else r.T)
        matrix[:3, 3] = self.translation + (pivot - matrix[:3, :3] @ pivot)
        return matrix

    def apply(self, points: ArrayLike) -> np.ndarray:
        """Move points (..., 3) from the source into the target."""
        return move(self.matrix, host_array("points", points))


def _angles(r: np.ndarray) -> np.ndarray:
    """The angles x, y and z of the rotation Rx Ry Rz.

    x takes up whatever the others leave, so a quarter turn about y is exact too.
    """
    y, z = np.arctan2(r[0, 2], np.hypot(r[0, 0], r[0, 1])), np.arctan2(-r[0, 1], r[0, 0])
    rest = r @ Rotation.from_euler("YZ", [y, z]).as_matrix().T
    return np.array([np.arctan2(rest[2, 1], rest[1, 1]), y, z])
