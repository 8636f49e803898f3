"""A saved transform, as the map that it stands for."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io.saved.results import TRANSFORM, read_saved
from cloudreg_kernels.conformal.transform import Conformal
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.transforms import Similarity

_SIMILARITY = {"scale": (), "rotation": (3, 3), "translation": (3,)}
_CONFORMAL = {"centre": (3,), "c": (3,)} | _SIMILARITY


def read_transform(path: str | os.PathLike[str]) -> Similarity | Conformal:
    """Read the map in a `transform.json`, to the last digit.

    Args:
        path: A file that `cloudreg fit` wrote.

    Returns:
        A `Conformal` for the conformal model, and otherwise a `Similarity`.

    Raises:
        CloudregError: The file is missing or damaged, or is of another format or a later version.

    Examples:
        >>> from pathlib import Path
        >>> import cloudreg
        >>> _ = Path("a.csv").write_text("id,x,y,z\\nA,0,0,0\\nB,9,0,1\\nC,0,8,2\\nD,7,7,5")
        >>> _ = cloudreg.workflows.fit("a.csv", "a.csv", sigma=0.001, output="transform.json")
        >>> print(f"{cloudreg.read_transform('transform.json').scale:.6f}")
        1.000000
    """
    path = Path(path)
    saved = read_saved(path, TRANSFORM, "transform.json")
    if saved.get("model") == "conformal":
        return Conformal(**_parts(path, saved.get("conformal"), _CONFORMAL))
    return Similarity(**_parts(path, saved, _SIMILARITY))


def transform_fields(transform: Similarity | Conformal) -> dict[str, Any]:
    """The keys of a transform in `transform.json`.

    A conformal map's parts are nested, so that no program takes them for a similarity.
    """
    if isinstance(transform, Conformal):
        return {"conformal": dict(vars(transform))}
    return vars(transform) | {"matrix": transform.matrix}


def _parts(path: Path, saved: Any, shapes: dict[str, tuple[int, ...]]) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    for name, shape in shapes.items():
        try:
            parts[name] = np.array(saved[name], float).reshape(shape)[()]
        except (KeyError, TypeError, ValueError, OverflowError):
            parts[name] = np.nan
        if not np.isfinite(parts[name]).all():
            raise CloudregError(f"{path}: {name} must be {np.prod(shape):.0f} finite numbers")
    rotation = parts["rotation"]
    if not (
        np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-6)
        and np.linalg.det(rotation) > 0 < parts["scale"]
    ):
        raise CloudregError(f"{path}: rotation must be a rotation matrix, and scale positive")
    return parts
